"""Reads what `make tofino` built, and packs it as the switch's P4Runtime server takes it."""

import json
from pathlib import Path

from finsy.proto import p4i

from supercharger.config.tofino import Tofino
from supercharger.errors import InputError
from supercharger.pipelines import FOLDER, Pipeline, read_p4info
from supercharger.pipelines.interface import differences

PROFILES = "router", "exchange"
NAME = "supercharger"
PIPE = "pipe"
"""The name of the `Pipeline` in p4src/tofino.p4, and so of the compiler's folder for it."""

P4INFO, BFRT = "p4info.txtpb", "bfrt.json"
CONTEXT, BINARY = f"{PIPE}/context.json", f"{PIPE}/tofino.bin"

_PIPES = {192: 2, 320: 4}
"""By CPU port."""


def committed(profile: str) -> p4i.P4Info:
    return read_p4info(FOLDER / f"tofino_{profile}.p4info.txtpb")


def load(settings: Tofino) -> Pipeline:
    """Without a build there is no device config: the switch must have the pipeline already."""
    expected = committed(settings.profile)
    if settings.build is None:
        return Pipeline(expected, b"")
    folder = settings.build / settings.profile
    binary, context = _artifact(folder / BINARY), _json(folder / CONTEXT)
    p4info = read_p4info(folder / P4INFO)
    if said := differences(expected, p4info):
        raise InputError(
            f"{folder / P4INFO} is not this release's {settings.profile} profile: "
            f"{'; '.join(said)}. Run `make tofino` again."
        )
    if settings.server == "bf_switchd":
        parts = NAME.encode(), binary, context
        return Pipeline(p4info, b"".join(len(part).to_bytes(4, "little") + part for part in parts))
    # Stratum's BfPipelineConfig. All its fields are length-delimited, so it needs no stubs.
    pipes = bytes(range(_PIPES[settings.cpu_port]))
    profile = _message(PIPE.encode(), context, binary, pipes)
    return Pipeline(p4info, _message(NAME.encode(), _json(folder / BFRT), profile))


def _artifact(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `make tofino` builds it.") from None
    if not content:
        raise InputError(f"{path} is empty. Run `make tofino` again.")
    return content


def _json(path: Path) -> bytes:
    """A switch has dropped its old pipeline by the time that it finds the new one damaged."""
    try:
        content = json.loads(_artifact(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}. Run `make tofino` again.") from None
    if not isinstance(content, dict) or not content.get("tables"):
        raise InputError(f"{path} describes no tables. Run `make tofino` again.")
    return json.dumps(content, separators=(",", ":")).encode()


def _message(*fields: bytes) -> bytes:
    """A protobuf message with these as its fields 1, 2 and so on."""
    message = bytearray()
    for number, field in enumerate(fields, 1):
        message.append(number << 3 | 2)
        length = len(field)
        while length > 0x7F:
            message.append(length & 0x7F | 0x80)
            length >>= 7
        message.append(length)
        message += field
    return bytes(message)
