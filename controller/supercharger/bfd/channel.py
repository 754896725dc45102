"""The messages between the daemon and its BFD process, one to a datagram."""

import struct
from collections.abc import Mapping

from supercharger.bfd.packet import Packet, encode
from supercharger.bfd.session import Timers
from supercharger.model.addresses import Address
from supercharger.model.events import BfdEvent, BfdState

HEARTBEAT = b"."
HEARTBEAT_INTERVAL = 0.5
MAX_SESSIONS = 4096
LARGEST = 1 << 17

_SESSIONS = b"S"  # An empty datagram could not be told from the end of the channel.
_ADDRESS_SIZE = 17  # with the bit of its family
_SESSION = struct.Struct("!17sIBH")
_EVENT = struct.Struct("!17sB?")
_STATES = tuple(BfdState)


def encode_sessions(sessions: Mapping[Address, Timers]) -> bytes:
    rows = (_SESSION.pack(key.to_bytes(_ADDRESS_SIZE), *timers) for key, timers in sessions.items())
    return _SESSIONS + b"".join(rows)


def decode_sessions(message: bytes) -> dict[Address, Timers]:
    rows = _SESSION.iter_unpack(message.removeprefix(_SESSIONS))
    return {int.from_bytes(neighbour): Timers(*timers) for neighbour, *timers in rows}


def encode_event(event: BfdEvent, farewell: Packet | None = None) -> bytes:
    """The farewell is for the daemon to send, should the process die."""
    neighbour = event.neighbour.to_bytes(_ADDRESS_SIZE)
    fixed = _EVENT.pack(neighbour, _STATES.index(event.state), event.witnessed)
    return fixed + (encode(farewell) if farewell else b"")


def decode_event(message: bytes) -> tuple[BfdEvent, bytes]:
    neighbour, state, witnessed = _EVENT.unpack_from(message)
    return BfdEvent(int.from_bytes(neighbour), _STATES[state], witnessed), message[_EVENT.size :]
