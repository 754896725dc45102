"""The UDP sockets of RFC 5881, with the Linux options that keep them punctual."""

import errno
import socket
import struct
import time
from array import array
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from supercharger.bfd.packet import SIZE, TTL, VERSION
from supercharger.model.addresses import Address, format_address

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


class Datagram(NamedTuple):
    source: Address
    ttl: int
    data: bytes
    age: float
    """Seconds since the kernel received it."""


def open_receiver(address: Address, port: int) -> socket.socket:
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        receiver.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        receiver.bind((format_address(address), port))
    except OSError:
        receiver.close()
        raise
    return receiver


def admit_only(receiver: socket.socket, neighbours: Collection[Address]) -> None:
    """Have the kernel drop junk, so that a flood cannot crowd real packets out of the queue."""
    checks = [
        *((_LOAD_BYTE, 0, 0, _IP_HEADER + 8), (_IF_EQUAL, 1, 0, TTL), _DROP),
        *((_LOAD_LENGTH, 0, 0, 0), (_IF_AT_LEAST, 1, 0, _UDP_HEADER_SIZE + SIZE), _DROP),
        (_LOAD_BYTE, 0, 0, _UDP_HEADER_SIZE),
        *((_SHIFT_RIGHT, 0, 0, 5), (_IF_EQUAL, 1, 0, VERSION), _DROP),
    ]
    sources = [(_LOAD_WORD, 0, 0, _IP_HEADER + 12)]
    for neighbour in neighbours:
        sources += [(_IF_EQUAL, 0, 1, neighbour), _ACCEPT]
    # The kernel bounds a filter's size. Every check is made again on what it lets through.
    for program in ([*checks, *sources, _DROP], [*checks, _ACCEPT]):
        code = array("B", b"".join(struct.pack("HBBI", *line) for line in program))
        with suppress(OSError):
            pointer = struct.pack("HP", len(program), code.buffer_info()[0])
            receiver.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
            return


def receive(receiver: socket.socket) -> Datagram | None:
    try:
        data, ancillary, _, (host, _) = receiver.recvmsg(256, 128)
    except BlockingIOError:
        return None
    ttl, age = 0, 0.0
    for level, kind, value in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, socket.IP_TTL):
            (ttl,) = _INTEGER.unpack(value)
        elif (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS):
            seconds, nanoseconds = _TIMESPEC.unpack(value)
            age = time.time() - seconds - nanoseconds / 1e9
    return Datagram(int.from_bytes(socket.inet_aton(host)), ttl, data, age)


def open_sender(host: str, neighbour: Address) -> socket.socket:
    """A socket for one session, which keeps one source port for life, if it can across restarts."""
    sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, TTL)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
    start = neighbour % len(SOURCE_PORTS)
    for step in range(len(SOURCE_PORTS)):
        try:
            sender.bind((host, SOURCE_PORTS[start - step]))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                sender.close()
                raise
        else:
            return sender
    sender.close()
    raise OSError(errno.EADDRINUSE, "no source port is free")
