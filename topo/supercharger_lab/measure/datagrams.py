"""The two ends of the lab's UDP traffic."""

import socket
import struct
from collections.abc import Iterator

from supercharger.model.addresses import Address
from supercharger_lab.addresses import SOURCE
from supercharger_lab.infra import sockets
from supercharger_lab.infra.network import SINK_INTERFACES

_TIMESPEC = struct.Struct("@ll")
_INTERFACE_INDEX = struct.Struct("@i")


def ip_header(address: Address, protocol: int) -> bytes:
    """From the source, for a raw socket, which fills in the length and the checksum."""
    return struct.pack("!BB6xBB2x4sI", 0x45, 0, 64, protocol, socket.inet_aton(SOURCE), address)


def headers(address: Address, port: int, size: int) -> bytes:
    """IP's and UDP's, which needs no checksum."""
    return ip_header(address, socket.IPPROTO_UDP) + struct.pack("!HHHH", port, port, 8 + size, 0)


class Sink:
    """Make it in the sink's namespace."""

    def __init__(self, port: int, size: int) -> None:
        self._size = size
        self._socket = sink = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sink.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 64 << 20)
        # The kernel notes when each packet arrives, so it does not matter when we get to read it.
        sink.setsockopt(socket.SOL_SOCKET, sockets.SO_TIMESTAMPNS, 1)
        sink.setsockopt(socket.IPPROTO_IP, sockets.IP_PKTINFO, 1)
        sink.bind(("", port))
        sink.setblocking(False)
        self._peers = {socket.if_nametoindex(name): peer for peer, name in SINK_INTERFACES.items()}

    def drain(self) -> Iterator[tuple[bytes, int, str]]:
        """Each waiting payload, when it came in nanoseconds, and by which peer."""
        while True:
            try:
                payload, ((_, _, stamp), (_, _, way)), _, _ = self._socket.recvmsg(self._size, 128)
            except BlockingIOError:
                return
            seconds, nanoseconds = _TIMESPEC.unpack(stamp)
            peer = self._peers[_INTERFACE_INDEX.unpack_from(way)[0]]
            yield payload, seconds * 1_000_000_000 + nanoseconds, peer

    def dropped(self) -> int:
        return sockets.dropped(self._socket)
