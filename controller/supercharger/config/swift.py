"""The [swift] section. docs/swift.md describes each key."""

from typing import Annotated

from pydantic import Field

from supercharger.config.values import Seconds, Section

_Count = Annotated[int, Field(ge=1)]


class SwiftConfig(Section):
    enabled: bool = True
    depth: Annotated[int, Field(ge=1, le=8)] = 4
    link_bits: Annotated[int, Field(ge=1, le=16)] = 6
    backup_bits: Annotated[int, Field(ge=1, le=8)] = 3
    min_prefixes: _Count = 500
    code_hold_s: Seconds = 600
    window_s: Annotated[float, Field(gt=0)] = 10
    burst_start: _Count = 1500
    burst_end: _Count = 9
    infer_every: _Count = 2500
    infer_early: Annotated[int, Field(ge=0)] = 250
    min_share: Annotated[float, Field(ge=0, le=1)] = 0.3
    reroute_hold_s: Seconds = 300
