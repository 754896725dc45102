"""Linux's socket options that the socket module does not name."""

import socket
import struct
from collections.abc import Iterator

ETH_P_ALL = 0x0003
IP_PKTINFO = 8
RTMGRP_ROUTES = 0x440  # IPv4's and IPv6's
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35

_SO_MEMINFO = 55
_MEMINFO_DROPS = struct.Struct("@32xI")
_TIMESPEC = struct.Struct("@ll")


def waiting(receiver: socket.socket, size: int) -> Iterator[bytes]:
    """The start of each message that a non-blocking socket has for now."""
    while True:
        try:
            yield receiver.recv(size)
        except BlockingIOError:
            return


def dropped(receiver: socket.socket) -> int:
    """How many messages have found the socket's buffer full."""
    memory = receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
    return int(_MEMINFO_DROPS.unpack(memory)[0])


def nanoseconds(stamp: bytes) -> int:
    """The time of day in what `SO_TIMESTAMPNS` adds to a message."""
    seconds, rest = _TIMESPEC.unpack(stamp)
    return int(seconds * 1_000_000_000 + rest)
