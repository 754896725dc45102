"""The keys of a Tofino switch. docs/tofino.md describes each."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator

from supercharger.config.access import file_name
from supercharger.config.values import Section


class Tofino(Section):
    server: Literal["stratum", "bf_switchd"] = "stratum"
    profile: Literal["router", "exchange"] = "router"
    build: Annotated[Path, BeforeValidator(file_name)] | None = None
    """Where `make tofino` left its output. Without it, the pipeline must already be loaded."""
    cpu_port: Literal[192, 320] = 320
