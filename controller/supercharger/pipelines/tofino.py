"""Reads what `make tofino` built, and packs it as the switch's P4Runtime server takes it."""

import json
from pathlib import Path

from finsy.proto import p4i

from supercharger import pipelines
from supercharger.config.tofino import Tofino
from supercharger.errors import InputError
from supercharger.pipelines import FOLDER, Pipeline, read_p4info
from supercharger.pipelines.interface import Interface, differences, interface

PROFILES = "router", "exchange", "beside"
NAME = "supercharger"
PIPE = "pipe"
"""The name of the `Pipeline` in tofino.p4, and so of the compiler's folder for it."""

P4INFO, BFRT = "p4info.txtpb", "bfrt.json"
CONTEXT, BINARY = f"{PIPE}/context.json", f"{PIPE}/tofino.bin"

_PIPES = {192: 2, 320: 4}
"""By CPU port."""

_ROUTER_BITS = {"router": 8, "exchange": 10, "beside": 8}
_FOR_LINKS = {"link", "next_hop.send_on_link", "next_hop.send_on_vlan"}
_FOR_ROUTERS = {"learning", "source", "misdirected", "misdirected6", "acl_peer", "acl_peer6"}
_FOR_THE_CACHE = (
    {"miss_path", "miss_path_meter", "cache_miss", "traffic_high", "traffic_middle"}
    | {"cache_miss6", "traffic_high6", "traffic_middle6", "traffic_low6"}
)  # fmt: skip
_FOR_AN_EXCHANGE = (
    {"arp_sender", "nd_sender", "direct", "shared_tag", "shared_arp", "shared_nd", "withheld"}
    | {"outbound_policy", "inbound_policy", "outbound_policy6", "inbound_policy6"}
)  # fmt: skip
_LEFT_OUT = {
    "router": _FOR_AN_EXCHANGE | _FOR_LINKS,
    "exchange": _FOR_THE_CACHE | _FOR_LINKS | _FOR_ROUTERS,
    "beside": _FOR_THE_CACHE | _FOR_AN_EXCHANGE,
}


def expected(profile: str) -> Interface:
    """BMv2's interface, with each deliberate difference."""
    bmv2 = interface(pipelines.load().p4info)
    # TCAM is scarce.
    narrow = f"router:{_ROUTER_BITS[profile]}"
    shapes = {name: shape.replace("router:16", narrow) for name, shape in bmv2.items()}
    shapes["the architecture"] = "tna"
    # Stratum has no direct meters.
    shapes["meter acl_rule_meter"] = shapes["meter miss_path_meter"] = ""
    shapes["action acl_rule.limit"] = "meter_cell:16"
    shapes["action miss_path.look_up"] += ", meter_cell:16"
    shapes["action miss_path.detour"] += ", meter_cell:16"
    # Stratum keeps no metadata.
    shapes["table notes"] = "owner:64 exact, checksum:24 exact, part:8 exact, text:256 exact"
    shapes["action notes.NoAction"] = ""
    # The chip has 12 stages.
    return {
        name: shape
        for name, shape in shapes.items()
        if _LEFT_OUT[profile].isdisjoint({name.split()[1], name.split()[1].partition(".")[0]})
    }


def shipped(profile: str) -> Path:
    """Where `make tofino COMMIT=1` puts a P4Info, for those who attach without a build."""
    return FOLDER / f"tofino_{profile}.p4info.txtpb"


def load(settings: Tofino) -> Pipeline:
    """Its device config is empty if the switch must have the pipeline already."""
    folder = settings.build / settings.profile if settings.build else None
    path = folder / P4INFO if folder else shipped(settings.profile)
    if not path.exists():
        raise InputError(
            f"{path} is missing. Run `make tofino`, and name its folder in tofino.build."
        )
    p4info = read_p4info(path)
    if said := differences(expected(settings.profile), p4info):
        raise InputError(
            f"{path} is not this release's {settings.profile} profile: "
            f"{'; '.join(said)}. Run `make tofino` again."
        )
    if folder is None or not settings.load:
        return Pipeline(p4info, b"")
    binary, context = _artifact(folder / BINARY), _json(folder / CONTEXT, p4info)
    if settings.server == "bf_switchd":
        # The fourth part would name a pipeline for BF Runtime. Its length is read even so.
        parts = NAME.encode(), binary, context, b""
        return Pipeline(p4info, b"".join(len(part).to_bytes(4, "little") + part for part in parts))
    # Stratum's BfPipelineConfig. All its fields are length-delimited, so it needs no stubs.
    pipes = bytes(range(_PIPES[settings.cpu_port]))
    profile = _message(PIPE.encode(), context, binary, pipes)
    return Pipeline(p4info, _message(NAME.encode(), _json(folder / BFRT, p4info), profile))


def _artifact(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. `make tofino` builds it.") from None
    if not content:
        raise InputError(f"{path} is empty. Run `make tofino` again.")
    return content


def _json(path: Path, p4info: p4i.P4Info) -> bytes:
    """A switch has dropped its old pipeline by the time that it finds the new one damaged."""
    try:
        content = json.loads(_artifact(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}. Run `make tofino` again.") from None
    try:
        names = {table["name"].removeprefix(f"{PIPE}.") for table in content["tables"]}
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} describes no tables. Run `make tofino` again.") from None
    if lacking := [t.preamble.name for t in p4info.tables if t.preamble.name not in names]:
        raise InputError(
            f"{path} is of another build than {P4INFO}: it lacks the table {lacking[0]}. "
            "Run `make tofino` again."
        )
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
