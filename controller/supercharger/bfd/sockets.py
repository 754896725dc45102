"""The UDP sockets of RFC 5881 in both families, with the Linux options that keep them punctual."""

import errno
import socket
import struct
import time
from array import array
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from supercharger.bfd.packet import SIZE, TTL, VERSION
from supercharger.model.addresses import (
    Address,
    Family,
    family_of,
    format_address,
    parse_address,
)

SOURCE_PORTS = range(49152, 65536)

# Python's socket module lacks these names.
_IP_RECVTTL, _SO_ATTACH_FILTER, _SO_TIMESTAMPNS = 12, 26, 35
_NETWORK_CONTROL = 0xC0
_BUFFER = 1 << 20
_TIMESPEC = struct.Struct("ll")
_INTEGER = struct.Struct("I")

# Classic BPF. Offsets count from the UDP header, or from _IP_HEADER.
_LOAD_WORD, _LOAD_BYTE, _LOAD_LENGTH, _SHIFT_RIGHT = 0x20, 0x30, 0x80, 0x74
_IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x15, 0x35, 0x06
_IP_HEADER, _UDP_HEADER_SIZE = 0xFFF0_0000, 8
_DROP, _ACCEPT = (_RETURN, 0, 0, 0), (_RETURN, 0, 0, 0xFFFF)


class _Options(NamedTuple):
    level: int
    set_ttl: int
    set_class: int
    ask_for_ttl: int
    ttl_received: int
    ttl_at: int
    """This and the next are offsets in the IP header."""
    source_at: int


_OPTIONS = {
    Family.IPV4: _Options(
        socket.IPPROTO_IP, socket.IP_TTL, socket.IP_TOS, _IP_RECVTTL, socket.IP_TTL, 8, 12
    ),
    # The filter knows a source by its last four bytes.
    Family.IPV6: _Options(
        socket.IPPROTO_IPV6,
        socket.IPV6_UNICAST_HOPS,
        socket.IPV6_TCLASS,
        socket.IPV6_RECVHOPLIMIT,
        socket.IPV6_HOPLIMIT,
        7,
        20,
    ),
}
_TTL_RECEIVED = {(options.level, options.ttl_received) for options in _OPTIONS.values()}


class Datagram(NamedTuple):
    source: Address
    ttl: int
    data: bytes
    age: float
    """Seconds since the kernel received it."""


def _open(family: Family) -> tuple[socket.socket, _Options]:
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    return socket.socket(family.socket_family, kind), _OPTIONS[family]


def address_of(receiver: socket.socket) -> Address:
    return parse_address(receiver.getsockname()[0])


def open_receiver(address: Address, port: int) -> socket.socket:
    receiver, options = _open(family_of(address))
    try:
        receiver.setsockopt(options.level, options.ask_for_ttl, 1)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        receiver.bind((format_address(address), port))
    except OSError:
        receiver.close()
        raise
    return receiver


def admit_only(receiver: socket.socket, neighbours: Collection[Address]) -> None:
    """Have the kernel drop junk, so that a flood cannot crowd real packets out of the queue."""
    family = family_of(address_of(receiver))
    options = _OPTIONS[family]
    checks = [
        *((_LOAD_BYTE, 0, 0, _IP_HEADER + options.ttl_at), (_IF_EQUAL, 1, 0, TTL), _DROP),
        *((_LOAD_LENGTH, 0, 0, 0), (_IF_AT_LEAST, 1, 0, _UDP_HEADER_SIZE + SIZE), _DROP),
        (_LOAD_BYTE, 0, 0, _UDP_HEADER_SIZE),
        *((_SHIFT_RIGHT, 0, 0, 5), (_IF_EQUAL, 1, 0, VERSION), _DROP),
    ]
    sources = [(_LOAD_WORD, 0, 0, _IP_HEADER + options.source_at)]
    for neighbour in neighbours:
        if family_of(neighbour) is family:
            sources += [(_IF_EQUAL, 0, 1, neighbour & 0xFFFF_FFFF), _ACCEPT]
    # The kernel bounds a filter's size. Every check is made again on what it lets through.
    for program in ([*checks, *sources, _DROP], [*checks, _ACCEPT]):
        code = array("B", b"".join(struct.pack("HBBI", *line) for line in program))
        with suppress(OSError):
            pointer = struct.pack("HP", len(program), code.buffer_info()[0])
            receiver.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
            return


def receive(receiver: socket.socket) -> Datagram | None:
    try:
        data, ancillary, _, (host, *_) = receiver.recvmsg(256, 128)
    except BlockingIOError:
        return None
    ttl, age = 0, 0.0
    for level, kind, value in ancillary:
        if (level, kind) in _TTL_RECEIVED:
            (ttl,) = _INTEGER.unpack(value)
        elif (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS):
            seconds, nanoseconds = _TIMESPEC.unpack(value)
            age = time.time() - seconds - nanoseconds / 1e9
    return Datagram(parse_address(host.partition("%")[0]), ttl, data, age)


def open_sender(host: Address, neighbour: Address) -> socket.socket:
    """A socket for one session, which keeps one source port for life, if it can across restarts."""
    sender, options = _open(family_of(host))
    sender.setsockopt(options.level, options.set_ttl, TTL)
    sender.setsockopt(options.level, options.set_class, _NETWORK_CONTROL)
    start = neighbour % len(SOURCE_PORTS)
    for step in range(len(SOURCE_PORTS)):
        try:
            sender.bind((format_address(host), SOURCE_PORTS[start - step]))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                sender.close()
                raise
        else:
            return sender
    sender.close()
    raise OSError(errno.EADDRINUSE, "no source port is free")
