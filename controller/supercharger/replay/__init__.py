"""The engine on recorded BGP, with no root and no network."""

from supercharger.replay.run import Options, Replay

__all__ = ["Options", "Replay"]
