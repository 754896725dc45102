"""p4c's output for p4src/, shipped with the package so that users need no compiler."""

from dataclasses import dataclass
from pathlib import Path

from finsy.proto import p4i
from google.protobuf import text_format

from supercharger.errors import InputError
from supercharger.textfile import read_text

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Pipeline:
    """The two halves of a P4Runtime ForwardingPipelineConfig."""

    p4info: p4i.P4Info
    device_config: bytes


def load() -> Pipeline:
    """Supercharger's pipeline for BMv2, which the embedded switch runs too."""
    return read(FOLDER, "bmv2")


def read(folder: Path, name: str) -> Pipeline:
    """The program that was compiled into `folder` under `name`."""
    p4info = read_p4info(folder / f"{name}.p4info.txtpb")
    return Pipeline(p4info, (folder / f"{name}.json").read_bytes())


def read_p4info(path: Path) -> p4i.P4Info:
    try:
        # A newer p4c writes fields that our stubs do not know.
        p4info = text_format.Parse(read_text(path), p4i.P4Info(), allow_unknown_field=True)
    except text_format.ParseError as error:
        raise InputError(f"{path} is not a P4Info in text format: {error}") from None
    for table in p4info.tables:
        # Stratum saves the P4Info as text, and cannot parse this field when it starts again.
        table.ClearField("initial_default_action")
    actions = {action.preamble.id for action in p4info.actions}
    used = {ref.id for table in p4info.tables for ref in table.action_refs}
    if not used or used - actions:
        raise InputError(f"{path} is not a whole P4Info: tables or actions are missing")
    return p4info
