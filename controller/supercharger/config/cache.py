"""The cache's keys. docs/cache.md describes each."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from supercharger.config.security import Tls, file_name
from supercharger.config.values import Endpoint, Seconds, Section, SwitchPort, TcpPort

Share = Annotated[float, Field(ge=0, le=1)]


class MissSwitchConfig(Section):
    """A second switch that holds `cache_miss` for one router."""

    grpc: Endpoint
    port: SwitchPort
    """The first switch's port that leads to it."""
    uplink: SwitchPort = 1
    """Its own port at the other end of that wire."""
    target: Literal["bmv2"] = "bmv2"
    device_id: Annotated[int, Field(ge=0, lt=1 << 64)] = 0
    replace_pipeline: bool = False
    tls: Tls | None = None


class CacheConfig(Section):
    chooser: Literal["optimal", "greedy"] = "optimal"
    round_s: Annotated[float, Field(gt=0)] = 60
    half_life_s: Annotated[float, Field(gt=0)] = 300
    max_evictions: Annotated[int, Field(ge=0)] | None = None
    unseen_share: Share = 0.02
    spare_share: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    settle_time_s: Seconds = 2
    router_writes_per_s: Annotated[float, Field(gt=0)] = 5000
    quiet_s: Seconds = 3
    max_miss_mbps: Annotated[float, Field(ge=0.001, le=1e6)] | None = None
    netflow: bool = True
    netflow_port: TcpPort = 10123
    traffic_file: Annotated[Path, BeforeValidator(file_name)] | None = None
    counters: bool = False
