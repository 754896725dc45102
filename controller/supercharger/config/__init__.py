"""The validated config."""

from supercharger.config.loading import load, parse
from supercharger.config.schema import Bfd, Config, Neighbour, Peer, Pin, Router, Switch, Timers

__all__ = [
    "Bfd",
    "Config",
    "Neighbour",
    "Peer",
    "Pin",
    "Router",
    "Switch",
    "Timers",
    "load",
    "parse",
]
