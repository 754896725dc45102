"""Sessions held by ExaBGP, in a process of its own."""

from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker

__all__ = ["ExaBgpSpeaker"]
