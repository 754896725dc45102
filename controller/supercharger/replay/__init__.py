"""The engine on recorded BGP, with no root and no network."""

from supercharger.replay.run import Replay
from supercharger.replay.settings import Options

__all__ = ["Options", "Replay"]
