"""The keys of a Tofino switch. docs/tofino.md describes each."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator

from supercharger.config.security import file_name
from supercharger.config.values import Seconds, Section


class Tofino(Section):
    server: Literal["stratum", "bf_switchd"] = "stratum"
    profile: Literal["router", "exchange", "beside"] = "router"
    build: Annotated[Path, BeforeValidator(file_name)] | None = None
    """Where `make tofino` left its output."""
    load: bool = True
    """If not, the switch must have the pipeline already, and only the build's P4Info is read."""
    cpu_port: Literal[192, 320] = 320
    counters_s: Seconds = 300
    """On Stratum, the time between the readings of counters that no command has asked for."""
