"""Watches the router's forwarding table in the kernel, without slowing down those who write it."""

import errno
import re
import socket
import time
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from mininet.node import Node

from supercharger.model.addresses import contains, parse_address, parse_prefix
from supercharger_lab.addresses import POOLS
from supercharger_lab.infra import isolation, network
from supercharger_lab.infra.sockets import RTMGRP_ROUTES, dropped

VIRTUAL = "virtual"


class Expected(NamedTuple):
    """What the router's table must come to."""

    next_hops: Counter[str]
    """So many routes by each address, or by a `VIRTUAL` one."""
    covered: int = 0
    """And so many more, by their only peer or, with a backup by cover, by a virtual next hop."""

    def fits(self, next_hops: Counter[str]) -> bool:
        total = self.next_hops.total() + self.covered
        return next_hops >= self.next_hops and next_hops.total() == total

    def __str__(self) -> str:
        return f"{dict(self.next_hops)}" + f" and {self.covered} more" * bool(self.covered)


class Fib:
    def __init__(
        self, router: Node, pools: Iterable[str] = tuple(POOLS.values()), protocol: str = "bgp"
    ) -> None:
        self._router = router
        self._pools = [parse_prefix(pool) for pool in pools]
        self._protocol = protocol
        with isolation.network_of(router.pid):
            self._notices = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        # Only the number of notices matters, and the kernel counts those that it drops.
        # Asking it for the table's size (/proc/net/fib_triestat) would hold a core for longer
        # than BFD waits.
        self._notices.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        self._notices.bind((0, RTMGRP_ROUTES))
        self._notices.setblocking(False)
        self._received = 0
        self.changes = 0
        """How many routes had been added, replaced or removed when `last_change` last looked."""
        self._last_change = time.time()
        self.next_hops: Counter[str] = Counter()
        """How many routes went by each address, or by a `VIRTUAL` one, at the last `read`."""
        self.virtual: Counter[str] = Counter()
        """How many went by each of the virtual ones."""
        self._changes_when_read = 0

    def last_change(self) -> float:
        """The time of the last call that found the table changed."""
        for _ in range(16):
            try:
                self._notices.recv(1)
                self._received += 1
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
        if (changes := self._received + dropped(self._notices)) != self.changes:
            self.changes, self._last_change = changes, time.time()
        return self._last_change

    def count_changes(self) -> int:
        self.last_change()
        return self.changes

    def is_stale(self) -> bool:
        return self.changes != self._changes_when_read

    def could_have(self, expected: Expected) -> bool:
        """Whether enough has changed since the last `read` for the table to have come to this."""
        missing = expected.next_hops - self.next_hops
        return self.changes - self._changes_when_read >= missing.total()

    def read(self) -> None:
        """Go through every route, which takes seconds from a router that may need them."""
        self._changes_when_read = self.changes
        commands = (f"ip -{version} route show proto {self._protocol}" for version in (4, 6))
        listing = "".join(network.run(self._router, command) for command in commands)
        self.next_hops, self.virtual = Counter(), Counter()
        for address, routes in Counter(re.findall(r" via (?:inet6 )?(\S+)", listing)).items():
            virtual = any(contains(pool, parse_address(address)) for pool in self._pools)
            hops = self.virtual if virtual else self.next_hops
            hops[address] = routes
        self.next_hops += Counter({VIRTUAL: self.virtual.total()})
