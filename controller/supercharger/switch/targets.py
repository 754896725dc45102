"""What a switch's `target` means for the connection to it, and which pipeline it is to run."""

import hashlib

from finsy.proto import p4i, p4r

from supercharger import pipelines
from supercharger.config import Switch
from supercharger.core.dataplane.entries import CPU_PORT, Table
from supercharger.errors import RunError
from supercharger.pipelines import Pipeline, tofino
from supercharger.pipelines.interface import differences, interface, sizes

_OUR_TABLES = Table.PORT_ROLE, Table.TAG, Table.BACKUP_GROUP, Table.NEXT_HOP
_MAX_LISTED = 5


def pipeline_of(switch: Switch) -> Pipeline:
    return tofino.load(switch.tofino) if switch.target == "tofino" else pipelines.load()


def on_stratum(switch: Switch) -> bool:
    return switch.target == "tofino" and switch.tofino.server == "stratum"


def device_id(switch: Switch) -> int:
    """Stratum has no device 0."""
    return 1 if on_stratum(switch) and not switch.device_id else switch.device_id


def cpu_port(switch: Switch) -> int:
    return switch.tofino.cpu_port if switch.target == "tofino" else CPU_PORT


def cookie(pipeline: Pipeline) -> int:
    return int.from_bytes(hashlib.sha256(pipeline.device_config).digest()[:8])


def is_ours(p4info: p4i.P4Info) -> bool:
    """Of this release or another."""
    return sizes(p4info).keys() >= set(_OUR_TABLES)


def needs_loading(
    switch: Switch, pipeline: Pipeline, loaded: p4r.ForwardingPipelineConfig | None
) -> bool:
    """Raises RunError if what is loaded will not do, and we cannot or may not replace it."""
    if not pipeline.device_config:
        advice = "Load it, or have it loaded with tofino.build and tofino.load = true."
        wanted = f"this release's {switch.tofino.profile} profile"
        if loaded is None:
            raise RunError(f"switch {switch.grpc} has no pipeline, and needs {wanted}.\n{advice}")
        if said := differences(interface(pipeline.p4info), loaded.p4info):
            more = f"; and {len(said) - _MAX_LISTED} more" if said[_MAX_LISTED:] else ""
            listed = "; ".join(said[:_MAX_LISTED]) + more
            raise RunError(f"switch {switch.grpc} does not run {wanted}: {listed}.\n{advice}")
        return False
    if loaded is None:
        return True
    if is_ours(loaded.p4info):
        return loaded.cookie.cookie != cookie(pipeline)
    if not switch.replace_pipeline:
        raise RunError(
            f"switch {switch.grpc} runs another P4 program.\n"
            "Set replace_pipeline = true in its [[switch]] section to replace it."
        )
    return True
