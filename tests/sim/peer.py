"""A peer: what it can really reach, and what it says to each of its neighbours."""

from collections import deque
from itertools import groupby
from typing import NamedTuple

from supercharger.model.events import EndOfRib, SessionDown, SessionUp, Update
from tests.sim.fib import covers
from tests.sim.hosts import ADDRESSES

RESTART_TIME_S = 10


class Pace(NamedTuple):
    """A table goes out in prefix order, in so many parts, with a pause between them."""

    parts: int = 1
    pause_s: float = 0


class Peer:
    def __init__(self, name, graceful):
        self.name, self.address = name, ADDRESSES[name]
        self.graceful = graceful
        """It offers graceful restart, and sends End-of-RIB."""
        self.alive = self.speaking = self.kept_forwarding = True
        self.pace = Pace()
        self.routes = {}
        self.broken = set()
        """Routes that lead nowhere, and that it has yet to withdraw."""
        self.changes = 0
        self.spoke_at = self.withdrew_at = self._now = float("-inf")
        self.sessions = {}
        """By neighbour: the function that takes its messages."""
        self._tables = {}
        self._burst = deque()

    def delivers(self, address):
        held = self.routes.keys() & covers(address)
        return self.alive and not held <= self.broken

    def set_alive(self, alive):
        self.alive = alive
        self.changes += 1

    def send(self, update):
        self.spoke_at = self._now
        self.changes += 1
        for prefix in update.withdrawn:
            self.withdrew_at = self._now
            self.routes.pop(prefix, None)
        self.routes.update(dict.fromkeys(update.announced, update.attributes))
        self.broken.difference_update(update.withdrawn, update.announced)
        for hear in self.sessions.values() if self.alive else ():
            hear(update)

    def lose(self, prefixes, a_second, now):
        """A failure further away breaks these at once. It withdraws them in prefix order."""
        self.changes += 1
        self.broken.update(prefixes)
        start = max(now, self._burst[-1][0]) if self._burst else now
        self._burst += ((start + n / a_second, p) for n, p in enumerate(sorted(prefixes)))

    def open(self, neighbour, hear, now):
        self.sessions[neighbour] = hear
        restart_time_s = RESTART_TIME_S * self.graceful
        kept = self.graceful and self.kept_forwarding
        hear(SessionUp(self.address, self.address, restart_time_s, self.graceful, kept))
        prefixes, (parts, pause_s) = sorted(self.routes), self.pace
        cuts = [len(prefixes) * part // parts for part in range(parts + 1)]
        self._tables[neighbour] = deque(
            (now + part * pause_s, prefixes[cuts[part] : cuts[part + 1]]) for part in range(parts)
        )

    def close(self, neighbour, loss=None):
        """With a `loss`, the neighbour notices."""
        self._tables.pop(neighbour, None)
        hear = self.sessions.pop(neighbour, None)
        if hear and loss:
            hear(SessionDown(self.address, "the connection is gone", loss))

    def unsent(self, neighbour):
        """The parts of its table that a neighbour is still to get."""
        return [part for _, part in self._tables.get(neighbour, ())]

    def tick(self, now):
        self._now = now
        while self._burst and self._burst[0][0] <= now:
            _, prefix = self._burst.popleft()
            if prefix in self.broken:
                self.send(Update(self.address, None, (), [prefix]))
        for neighbour, table in list(self._tables.items()) if self.alive else ():
            while table and table[0][0] <= now:
                for attributes, prefixes in groupby(table.popleft()[1], self.routes.get):
                    if attributes:
                        self.sessions[neighbour](Update(self.address, attributes, list(prefixes)))
            if not table:
                del self._tables[neighbour]
                if self.graceful:
                    self.sessions[neighbour](EndOfRib(self.address))
