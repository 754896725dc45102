"""The validated config."""

from supercharger.config.loading import load, parse
from supercharger.config.schema import (
    Bfd,
    Config,
    NeighbourConfig,
    Peer,
    Pin,
    Router,
    Switch,
    Timers,
)

__all__ = [
    "Bfd",
    "Config",
    "NeighbourConfig",
    "Peer",
    "Pin",
    "Router",
    "Switch",
    "Timers",
    "load",
    "parse",
]
