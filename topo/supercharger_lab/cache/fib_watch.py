"""Follows the BGP routes in the router's kernel one by one, so that no peak goes unseen."""

import socket
import struct
from multiprocessing.connection import Connection
from typing import NamedTuple

from mininet.node import Node

from supercharger_lab.infra import sockets
from supercharger_lab.infra.processes import Processes

_RTM_NEWROUTE = 24
_RTPROT_BGP = 186
_RTA_DST, _RTA_PRIORITY = 1, 6
# The netlink header's type, and of `rtmsg` the family, the prefix's length and the protocol.
_HEAD = struct.Struct("@4xH10xBB3xB6x")
_ATTRIBUTE = struct.Struct("@HH")


class Count(NamedTuple):
    peak: int
    """In any one family."""
    changes: int


class FibWatch:
    """Make it before the router has a BGP route."""

    def __init__(self, processes: Processes, router: Node) -> None:
        self._processes = processes
        self._watcher = processes.fork("fib-watch", router, _watch)
        processes.receive("the watch on the FIB", self._watcher)

    def count(self) -> Count:
        self._watcher.send(None)
        return Count(*self._processes.receive("the watch on the FIB", self._watcher))


def _watch(lab: Connection) -> None:
    notices = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    # Should this overflow all the same, `recv` fails, and the lab with it.
    notices.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 512 << 20)
    notices.bind((0, sockets.RTMGRP_ROUTES))
    notices.setblocking(False)
    held: dict[int, set[tuple[int, bytes | None, bytes | None]]] = {}
    peak = changes = 0
    lab.send(None)
    while True:
        asked = lab.poll(0.1)
        for notice in sockets.waiting(notices, 4096):
            kind, family, length, protocol = _HEAD.unpack_from(notice)
            if protocol == _RTPROT_BGP:
                attributes, routes = _attributes(notice), held.setdefault(family, set())
                route = length, attributes.get(_RTA_DST), attributes.get(_RTA_PRIORITY)
                (routes.add if kind == _RTM_NEWROUTE else routes.discard)(route)
                peak, changes = max(peak, len(routes)), changes + 1
        if asked:
            lab.recv()
            lab.send((peak, changes))


def _attributes(notice: bytes) -> dict[int, bytes]:
    found, offset = {}, _HEAD.size
    while offset < len(notice):
        size, kind = _ATTRIBUTE.unpack_from(notice, offset)
        found[kind] = notice[offset + _ATTRIBUTE.size : offset + size]
        offset += (size + 3) & ~3
    return found
