"""p4c's output for p4src/, shipped with the package so that users need no compiler."""

from dataclasses import dataclass
from pathlib import Path

from finsy.proto import p4i
from google.protobuf import text_format

from supercharger.errors import InputError

FOLDER = Path(__file__).parent
TARGETS = ("bmv2",)


@dataclass(frozen=True)
class Pipeline:
    """The two halves of a P4Runtime ForwardingPipelineConfig."""

    p4info: p4i.P4Info
    device_config: bytes


def load(target: str = "bmv2") -> Pipeline:
    """Supercharger's pipeline for `target`. The embedded switch runs BMv2's."""
    if target not in TARGETS:
        raise InputError(f"no pipeline for target {target!r}: choose from {', '.join(TARGETS)}")
    return read(FOLDER, target)


def read(folder: Path, name: str) -> Pipeline:
    """The program that was compiled into `folder` under `name`."""
    p4info = text_format.Parse((folder / f"{name}.p4info.txtpb").read_bytes(), p4i.P4Info())
    return Pipeline(p4info, (folder / f"{name}.json").read_bytes())
