"""Linux's socket options that the socket module does not name."""

import socket
import struct

IP_PKTINFO = 8
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35

_SO_MEMINFO = 55
_MEMINFO_DROPS = struct.Struct("@32xI")


def dropped(receiver: socket.socket) -> int:
    """How many messages have found the socket's buffer full."""
    memory = receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
    return int(_MEMINFO_DROPS.unpack(memory)[0])
