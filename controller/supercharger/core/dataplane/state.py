"""The entries that the switches should hold, and how far each switch is from that."""

import enum
from collections.abc import Callable, Iterable, Iterator, Mapping

from supercharger.core.dataplane.entries import Action, Found, Key, Slot, Table
from supercharger.core.dataplane.ha_state import HaState
from supercharger.core.dataplane.reconciler import Reconciler, no_entries, swap

PER_SWITCH = (
    *(Table.DEAD_PORT, Table.MULTICAST_GROUP, Table.CONTROL_QUEUE),
    *(Table.ECHO, Table.ECHO_RETURN, Table.ECHO_CLOCK, Table.ARMED),
)
"""These follow a switch's own links and queues. In all others, a pair holds the same."""


class EntryStatus(enum.Enum):
    INSTALLED = "held"
    PENDING = "coming"
    FAILED = "unavailable"


class WantedState:
    """The engine states what it wants here. Each switch's `Reconciler` works out the writes."""

    def __init__(self, switches: int = 1, ha: HaState | None = None) -> None:
        self.wanted = no_entries()
        # A lone switch has nothing to keep apart.
        self.reconcilers = [
            Reconciler(self.wanted | {table: {} for table in PER_SWITCH if switches > 1})
            for _ in range(switches)
        ]
        self.ha = ha or HaState()
        self.miss_adopters: list[
            tuple[Table, Callable[[Mapping[Key, Action]], Iterator[None]]]
        ] = []
        """Each may keep entries that it finds in its table, before the rest are removed."""

    @property
    def out_of_reach(self) -> bool:
        """Whether a switch may be forwarding although we cannot write to it."""
        lost = (each.may_forward and not each.connected for each in self.reconcilers)
        return not self.ha.standby and any(lost)

    @property
    def dead(self) -> list[int]:
        """The switches that are known not to forward."""
        return [index for index, each in enumerate(self.reconcilers) if not each.may_forward]

    @property
    def reachable(self) -> list[Reconciler]:
        return [reconciler for reconciler in self.reconcilers if reconciler.connected]

    def take_in_misses(self, switch: int, found: Found) -> Iterator[None]:
        """Adopt and compare large tables that `connect` was not given. It yields at each key."""
        for table, held in found.items():
            for adopted, adopt in self.miss_adopters:
                if adopted is table:
                    yield from adopt(held)
            yield from self.reconcilers[switch].compare(table, held)

    def put(self, table: Table, key: Key, action: Action | None, urgent: bool = False) -> None:
        """Set an entry, or with None remove it. Urgent changes go first, in one batch."""
        old = swap(self.wanted[table], key, action)
        if old != action:
            for reconciler in self.reconcilers:
                reconciler.changed(table, key, old, urgent)

    def remove(self, table: Table, key: Key, urgent: bool = False) -> None:
        self.put(table, key, None, urgent)

    def hasten(self, table: Table, key: Key) -> None:
        """Have a change that is on its way overtake the others of its table."""
        for reconciler in self.reconcilers:
            reconciler.hasten(table, key)

    @property
    def connected(self) -> bool:
        return self.ha.standby or any(reconciler.connected for reconciler in self.reconcilers)

    @property
    def in_step(self) -> bool:
        """If so, every entry's status is `INSTALLED`."""
        for reconciler in self.reconcilers:  # noqa: SIM110 - each update asks, and all() costs double
            if not reconciler.in_step:
                return False
        return True

    def status(self, slots: Iterable[Slot]) -> EntryStatus:
        """Whether every switch that we can reach has confirmed these entries as they are now."""
        if self.ha.standby:
            return EntryStatus.INSTALLED
        reconcilers = self.reachable
        if not reconcilers:
            return EntryStatus.FAILED
        status = EntryStatus.INSTALLED
        lost = [each for each in self.reconcilers if each.missed and each.may_forward]
        for slot in slots:
            if any(slot in reconciler.missed for reconciler in lost):
                return EntryStatus.FAILED
            for reconciler in reconcilers:
                if slot[0] in reconciler.unread:
                    status = EntryStatus.PENDING
                elif slot[1] in reconciler.behind[slot[0]]:
                    if slot in reconciler.refused:
                        return EntryStatus.FAILED
                    status = EntryStatus.PENDING
        return status
