"""A router's forwarding table, which follows its BGP table after a delay."""

from collections import deque
from functools import lru_cache

from supercharger.model.addresses import make_prefix


@lru_cache(maxsize=20_000)
def covers(address):
    """Every prefix that holds the address, the longest first."""
    return [make_prefix(address, length) for length in range(32, -1, -1)]


def longest_match(lookup, address):
    return next(filter(None, map(lookup, covers(address))), None)


class Fib:
    def __init__(self, delay_s):
        self.delay_s = delay_s
        self.entries = {}
        self.writes = 0
        self._queue = deque()
        self._found = {}

    def put(self, prefix, next_hop, now):
        self._queue.append((now + self.delay_s, prefix, next_hop))

    def tick(self, now):
        while self._queue and self._queue[0][0] <= now:
            _, prefix, next_hop = self._queue.popleft()
            self.writes += 1
            self._found.clear()
            if next_hop is None:
                self.entries.pop(prefix, None)
            else:
                self.entries[prefix] = next_hop

    def next_hop(self, address):
        if address not in self._found:
            self._found[address] = longest_match(self.entries.get, address)
        return self._found[address]
