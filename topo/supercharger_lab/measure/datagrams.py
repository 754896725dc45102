"""The two ends of the lab's UDP traffic."""

import socket
import struct
from collections.abc import Iterable, Iterator

from supercharger.model.addresses import Address, Family, is_ipv6
from supercharger_lab.addresses import IPV4_ONLY, SOURCE
from supercharger_lab.infra import sockets
from supercharger_lab.infra.network import SINK_INTERFACES

_INTERFACE_INDEX = {Family.IPV4: struct.Struct("@i"), Family.IPV6: struct.Struct("@16xi")}
_CHECKSUM_AT = {socket.IPPROTO_UDP: 6, socket.IPPROTO_TCP: 16}


def raw_socket(family: Family, protocol: int = socket.IPPROTO_UDP) -> socket.socket:
    """For packets that begin with `ip_header`."""
    if family is Family.IPV4:
        return socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, protocol)
    raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, _CHECKSUM_AT[protocol])
    return raw


def ip_header(address: Address, protocol: int) -> bytes:
    """From the source. The socket fills in the length and the checksum, and all of IPv6's."""
    if is_ipv6(address):
        return b""
    return struct.pack("!BB6xBB2x4sI", 0x45, 0, 64, protocol, socket.inet_aton(SOURCE), address)


def headers(address: Address, port: int, size: int) -> bytes:
    """IP's and UDP's, whose checksum only IPv6 needs."""
    return ip_header(address, socket.IPPROTO_UDP) + struct.pack("!HHHH", port, port, 8 + size, 0)


class Sink:
    """Make it in the sink's namespace."""

    def __init__(self, port: int, size: int, families: Iterable[Family] = IPV4_ONLY) -> None:
        self._size = size
        self._sockets = {family: _listen(family, port) for family in families}
        self._peers = {socket.if_nametoindex(name): peer for peer, name in SINK_INTERFACES.items()}

    def drain(self) -> Iterator[tuple[bytes, int, str]]:
        """Each waiting payload, when it came in nanoseconds, and by which peer."""
        for family, sink in self._sockets.items():
            while True:
                try:
                    payload, ((_, _, stamp), (_, _, way)), _, _ = sink.recvmsg(self._size, 128)
                except BlockingIOError:
                    break
                peer = self._peers[_INTERFACE_INDEX[family].unpack_from(way)[0]]
                yield payload, sockets.nanoseconds(stamp), peer

    def dropped(self) -> int:
        return sum(map(sockets.dropped, self._sockets.values()))


def _listen(family: Family, port: int) -> socket.socket:
    sink = socket.socket(family.socket_family, socket.SOCK_DGRAM)
    sink.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 64 << 20)
    # The kernel notes when each packet arrives, so it does not matter when we get to read it.
    sink.setsockopt(socket.SOL_SOCKET, sockets.SO_TIMESTAMPNS, 1)
    if family is Family.IPV4:
        sink.setsockopt(socket.IPPROTO_IP, sockets.IP_PKTINFO, 1)
    else:
        sink.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sink.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    sink.bind(("", port))
    sink.setblocking(False)
    return sink
