"""Bounds the work that a flood of ARP can cause, and keeps it from crowding out the neighbours."""

from collections import Counter
from collections.abc import Callable, Hashable

from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.outputs import Outbox
from supercharger.model.events import ArpSeen

PACKETS_A_SECOND = 500
"""Above the 400 answers that a station gives to two switches at the shortest `link_probe_ms`."""


class ArpLimit:
    """Each station that we depend on has an allowance of its own. Others share their port's."""

    def __init__(
        self, adjacencies: Adjacencies, outbox: Outbox, awaited: Callable[[ArpSeen], bool]
    ) -> None:
        self._adjacencies, self._outbox, self._awaited = adjacencies, outbox, awaited
        self._counts: Counter[Hashable] = Counter()
        self._second_ends = float("-inf")

    def admits(self, seen: ArpSeen, now: float) -> bool:
        address = seen.address
        if now >= self._second_ends:
            self._second_ends = now + 1
            self._counts.clear()
        # Our own probes bound these, and to drop one would be to declare its sender silent.
        if self._awaited(seen):
            return True
        # By port too, so that a borrowed address does not use up its owner's allowance.
        sender = seen.port, address if self._adjacencies.needed(address) else None
        self._counts[sender] += 1
        if self._counts[sender] == PACKETS_A_SECOND + 1:
            self._outbox.warn_rarely(
                "arp flood",
                f"port {seen.port} sends over {PACKETS_A_SECOND} ARP packets a second; "
                "ignoring the rest",
                now,
            )
        return self._counts[sender] <= PACKETS_A_SECOND
