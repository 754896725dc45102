"""How far one switch is from the entries that it should hold, and the writes that close the gap."""

import enum
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

from supercharger.core.dataplane.entries import Action, Found, Key, Slot, Table

Entries: TypeAlias = dict[Table, dict[Key, Action]]

AUDITED = tuple(table for table in Table if not table.too_large_to_audit)
UNAUDITED = tuple(table for table in Table if table.too_large_to_audit)

RETRY_AFTER_S = 2.0
_MOST_TO_COUNT = 20_000
_SOMETHING_ELSE = Action("")
# A switch that has missed a change of the ACL uses the old list until it has all of the new one.
_CLEARED_LAST = Table.ACL, Table.ACL6, Table.ACL_RULE


class Operation(enum.Enum):
    INSERT = "insert"
    MODIFY = "modify"
    DELETE = "delete"


class Write(NamedTuple):
    operation: Operation
    table: Table
    key: Key
    action: Action | None


class Result(enum.Enum):
    DONE = "done"
    EXISTS = "exists"
    MISSING = "missing"
    REFUSED = "refused"


def no_entries() -> Entries:
    return {table: {} for table in Table}


def swap(entries: dict[Key, Action], key: Key, action: Action | None) -> Action | None:
    """Set or remove an entry, and return what was there."""
    if action is None:
        return entries.pop(key, None)
    old = entries.get(key)
    if old != action:
        entries[key] = action
    return old


class Reconciler:
    """One switch. It keeps only the differences, so a table in step costs nothing twice."""

    def __init__(self, wanted: Entries) -> None:
        self._wanted = wanted
        self.may_forward = True
        """Assumed of a switch without a connection, until the other one's probes show otherwise."""
        self.awaited = True
        """It has been neither read nor found dead, so it may hold tags that we do not know."""
        self.missed: set[Slot] = set()
        """What it had not confirmed when we lost it, and what has changed since."""
        self._has_served = False
        self._forget()

    def disconnect(self) -> None:
        if self.connected:
            self.missed = {(table, key) for table in AUDITED for key in self.behind[table]}
            self._forget()

    def _forget(self) -> None:
        """A write that was under way may or may not have happened."""
        self.connected = False
        self.unread: dict[Table, Mapping[Key, Action] | None] = {}
        """The large tables that are yet to be compared, and what they hold once that is read."""
        # For each key that differs or is being written: what the switch holds there.
        self.behind: dict[Table, dict[Key, Action | None]] = {table: {} for table in Table}
        self.refused: dict[Slot, float] = {}
        self._queues: dict[Table, deque[Key]] = {table: deque() for table in Table}
        self._leftovers: list[Slot] = []
        self._urgent: dict[Slot, None] = {}
        self._in_flight: set[Slot] = set()
        self._touched: set[Slot] | None = None

    def connect(self, found: Found) -> None:
        """Start from what was read from the switch. A table too large to audit may come later."""
        self._forget()
        self.connected = self.may_forward = self._has_served = True
        self.awaited = False
        self.missed = set()
        self.unread = {
            table: None for table in Table if table.too_large_to_audit and table not in found
        }
        for table, wanted in self._wanted.items():
            if table in self.unread:
                continue
            held = found.get(table, {})
            behind = self.behind[table]
            behind.update((key, action) for key, action in held.items() if key not in wanted)
            behind.update((key, held.get(key)) for key in wanted if held.get(key) != wanted[key])
            if table in _CLEARED_LAST:
                self._leftovers += [(table, key) for key in behind if key not in wanted]
                self._queues[table].extend(key for key in behind if key in wanted)
            else:
                self._queues[table].extend(behind)

    def compare(self, table: Table, held: Mapping[Key, Action]) -> Iterator[None]:
        """For a table that `connect` was not given. It is not written to until this is through."""
        self.unread[table], wanted = held, self._wanted[table]
        for keys in wanted, held:  # a prefix must not go before the one that replaces it has come
            for key in list(keys):
                if held.get(key) != wanted.get(key):
                    self.changed(table, key, None, urgent=False)
                yield
        self.unread.pop(table, None)

    def put_own(self, table: Table, key: Key, action: Action | None, urgent: bool = False) -> None:
        """Set an entry of a `PER_SWITCH` table."""
        old = swap(self._wanted[table], key, action)
        if old != action:
            self.changed(table, key, old, urgent)

    def begin_audit(self) -> None:
        """Call this before reading the switch, and `audit` after."""
        self._touched = {(table, key) for table in AUDITED for key in self.behind[table]}

    def audit(self, found: Found) -> int:
        """Queue repairs for what differs behind our back. Returns how many entries do."""
        touched, self._touched = self._touched, None
        drifted = 0
        for table in AUDITED if touched is not None else ():
            held, wanted = found[table], self._wanted[table]
            for key in held.keys() | wanted.keys():
                if held.get(key) != wanted.get(key) and (table, key) not in (touched or ()):
                    self.changed(table, key, held.get(key), urgent=False)
                    drifted += 1
        return drifted

    def changed(self, table: Table, key: Key, old: Action | None, urgent: bool) -> None:
        if not self.connected:
            if self._has_served and not table.too_large_to_audit:
                self.missed.add((table, key))
            return
        if table in self.unread:
            if (held := self.unread[table]) is None:
                return
            old = held.get(key)
        if self._touched is not None:
            self._touched.add((table, key))
        behind = self.behind[table]
        if key not in behind:
            behind[key] = old
            self._queues[table].append(key)
        elif self.refused.pop((table, key), None) is not None:
            self._queues[table].append(key)
        if urgent:
            self._urgent[table, key] = None

    def hasten(self, table: Table, key: Key) -> None:
        # Its old place in the queue is skipped when the time comes.
        if key in self.behind[table]:
            self._queues[table].appendleft(key)

    @property
    def pending(self) -> int:
        return sum(map(len, self.behind.values()))

    @property
    def in_step(self) -> bool:
        """Whether the switch has confirmed all that is wanted of it."""
        return self.connected and not (self.unread or any(self.behind.values()))

    def wanted_in(self, table: Table) -> int:
        return len(self._wanted[table])

    def held_in(self, table: Table) -> int:
        """The entries that it has confirmed. While a large table is being filled, at least."""
        behind, wanted = self.behind[table], self._wanted[table]
        if table in self.unread:
            return len(self.unread[table] or ())
        if len(behind) > _MOST_TO_COUNT:
            return max(len(wanted) - len(behind), 0)
        return len(wanted) + sum((held is not None) - (k in wanted) for k, held in behind.items())

    @property
    def has_urgent(self) -> bool:
        return bool(self._urgent)

    @property
    def has_bulk(self) -> bool:
        return any(self._queues.values()) or bool(self._leftovers)

    def take_urgent(self) -> list[Write]:
        # Two writes to one key could overtake each other, so the second waits for the first.
        slots = [slot for slot in self._urgent if slot not in self._in_flight]
        return [write for slot in slots if (write := self._start(slot))]

    def take_bulk(self, limit: int) -> list[Write]:
        """The next batch, from one table, because a switch may reorder within a batch."""
        writes: list[Write] = []
        for table, queue in self._queues.items():
            if table in self.unread:
                continue
            later: list[Key] = []
            ordered, wanted = table.too_large_to_audit, self._wanted[table]
            while queue and len(writes) + len(later) < limit:
                slot = table, queue.popleft()
                # A prefix must not go before the one that replaces it has come.
                if ordered and writes and writes[-1].action and slot[1] not in wanted:
                    later.append(slot[1])
                    continue
                waiting = slot in self._in_flight or slot in self._urgent or slot in self.refused
                if not waiting and (write := self._start(slot)):
                    writes.append(write)
            queue.extendleft(reversed(later))
            if writes:
                if ordered:  # The large tables take turns, so that neither family waits long.
                    self._queues[table] = self._queues.pop(table)
                break
        if self._leftovers and not writes:
            for table, key in self._leftovers:
                self._queues[table].append(key)
            self._leftovers = []
            return self.take_bulk(limit)
        return writes

    def _start(self, slot: Slot) -> Write | None:
        table, key = slot
        self._urgent.pop(slot, None)
        behind = self.behind[table]
        if key not in behind:
            return None
        held, wanted = behind[key], self._wanted[table].get(key)
        if held == wanted:
            del behind[key]
            return None
        self._in_flight.add(slot)
        if wanted is None:
            return Write(Operation.DELETE, table, key, None)
        return Write(Operation.INSERT if held is None else Operation.MODIFY, table, key, wanted)

    def finish(self, write: Write, result: Result, now: float) -> None:
        _, table, key, action = write
        self._in_flight.remove((table, key))
        behind = self.behind[table]
        wanted = self._wanted[table].get(key)
        if result is Result.DONE:
            behind[key] = action
        elif result is Result.EXISTS and write.operation is Operation.INSERT:
            behind[key] = _SOMETHING_ELSE
        elif result is Result.MISSING and write.operation is not Operation.INSERT:
            behind[key] = None
        elif wanted == action:
            self.refused[table, key] = now
            return
        if behind[key] == wanted:
            del behind[key]
        else:
            self._queues[table].append(key)

    def retry(self, now: float, limit: int = 500) -> None:
        """Queue the oldest refused writes again."""
        due: list[Slot] = []
        for slot, refused_at in self.refused.items():
            if now - refused_at < RETRY_AFTER_S or len(due) == limit:
                break
            due.append(slot)
        for table, key in due:
            del self.refused[table, key]
            self._queues[table].append(key)
