"""The control packet (RFC 5880, section 4.1). Intervals are in microseconds."""

import enum
import struct
from typing import NamedTuple

VERSION = 1
TTL = 255
_LAYOUT = struct.Struct("!BBBBIIIII")
SIZE = _LAYOUT.size
_POLL, _FINAL, _AUTHENTICATED, _DEMAND, _MULTIPOINT = 0x20, 0x10, 0x04, 0x02, 0x01


class State(enum.IntEnum):
    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3


class Diagnostic(enum.IntEnum):
    NONE = 0
    DETECTION_TIME_EXPIRED = 1
    NEIGHBOUR_SIGNALLED_DOWN = 3
    ADMINISTRATIVELY_DOWN = 7


class Packet(NamedTuple):
    state: State
    diagnostic: int
    multiplier: int
    my_discriminator: int
    your_discriminator: int
    desired_min_tx: int
    required_min_rx: int
    poll: bool = False
    final: bool = False
    demand: bool = False


def encode(packet: Packet) -> bytes:
    flags = packet.poll * _POLL | packet.final * _FINAL | packet.demand * _DEMAND
    return _LAYOUT.pack(
        VERSION << 5 | packet.diagnostic,
        packet.state << 6 | flags,
        packet.multiplier,
        SIZE,
        packet.my_discriminator,
        packet.your_discriminator,
        packet.desired_min_tx,
        packet.required_min_rx,
        0,  # No echo packets, please.
    )


def decode(data: bytes) -> Packet | None:
    """None for a packet that section 6.8.6 discards whichever session it is for."""
    if len(data) < SIZE:
        return None
    first, flags, multiplier, length, mine, yours, tx, rx, _ = _LAYOUT.unpack_from(data)
    state = flags >> 6
    if (
        first >> 5 != VERSION
        or not SIZE <= length <= len(data)
        or not multiplier
        or flags & (_MULTIPOINT | _AUTHENTICATED)
        or not mine
        or (not yours and state > State.DOWN)
    ):
        return None
    poll, final, demand = bool(flags & _POLL), bool(flags & _FINAL), bool(flags & _DEMAND)
    return Packet(State(state), first & 0x1F, multiplier, mine, yours, tx, rx, poll, final, demand)
