"""Match tables. A packet's key fields are joined into one integer, the first field on top."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from supercharger_lab.softswitch.externs import Counter, Meter

Range = tuple[int, int, int, int]  # the field's shift and mask, then the lowest and highest value
Match = tuple[int, int, tuple[Range, ...], int]  # value, mask, ranges, priority (highest wins)


@dataclass(slots=True)
class Entry:
    """What a match leads to. Never changed once stored, so many matches can share one."""

    action: int  # its position among the table's actions
    params: tuple[int, ...]
    metadata: bytes = b""
    controller_metadata: int = 0
    counter: Counter | None = None
    meter: Meter | None = None


class Store(ABC):
    """One table's entries. `lookup` serves packets and the rest serves the controller."""

    lookup: Callable[[int], Entry | None]

    @abstractmethod
    def get(self, match: Match) -> Entry | None: ...

    @abstractmethod
    def put(self, match: Match, entry: Entry) -> None: ...

    @abstractmethod
    def remove(self, match: Match) -> None: ...

    @abstractmethod
    def items(self) -> Iterator[tuple[Match, Entry]]:
        """Every entry. The table may change while this is being consumed."""


class ExactStore(Store):
    def __init__(self, width: int) -> None:
        self._mask = (1 << width) - 1
        self._entries: dict[int, Entry] = {}
        self.lookup = self._entries.get

    def get(self, match: Match) -> Entry | None:
        return self._entries.get(match[0])

    def put(self, match: Match, entry: Entry) -> None:
        self._entries[match[0]] = entry

    def remove(self, match: Match) -> None:
        del self._entries[match[0]]

    def items(self) -> Iterator[tuple[Match, Entry]]:
        for value, entry in self._entries.copy().items():
            yield (value, self._mask, (), 0), entry


class PrefixStore(Store):
    """A hash table per prefix length, longest first: a route costs one slot and one integer."""

    def __init__(self) -> None:
        self._levels: dict[int, dict[int, Entry]] = {}
        self.lookup = self._lookup

    def _lookup(self, key: int) -> Entry | None:
        for mask, level in self._levels.items():
            if (entry := level.get(key & mask)) is not None:
                return entry
        return None

    def get(self, match: Match) -> Entry | None:
        level = self._levels.get(match[1])
        return level.get(match[0]) if level else None

    def put(self, match: Match, entry: Entry) -> None:
        value, mask, _, _ = match
        if mask not in self._levels:
            self._levels[mask] = {}
            self._levels = {m: self._levels[m] for m in sorted(self._levels, reverse=True)}
        self._levels[mask][value] = entry

    def remove(self, match: Match) -> None:
        value, mask, _, _ = match
        del self._levels[mask][value]
        if not self._levels[mask]:
            del self._levels[mask]

    def items(self) -> Iterator[tuple[Match, Entry]]:
        for mask, level in list(self._levels.items()):
            for value, entry in level.copy().items():
                yield (value, mask, (), 0), entry


class PriorityStore(Store):
    """Tuple space search: one hash lookup per distinct mask, however many entries share it."""

    def __init__(self) -> None:
        self._spaces: dict[int, dict[int, dict[Match, Entry]]] = {}
        self.lookup = self._lookup

    def _lookup(self, key: int) -> Entry | None:
        best, found = 0, None
        for mask, space in self._spaces.items():
            if rivals := space.get(key & mask):
                for (_, _, ranges, priority), entry in rivals.items():
                    if priority > best and (
                        not ranges or all(lo <= key >> at & m <= hi for at, m, lo, hi in ranges)
                    ):
                        best, found = priority, entry
        return found

    def get(self, match: Match) -> Entry | None:
        return self._spaces.get(match[1], {}).get(match[0], {}).get(match)

    def put(self, match: Match, entry: Entry) -> None:
        self._spaces.setdefault(match[1], {}).setdefault(match[0], {})[match] = entry

    def remove(self, match: Match) -> None:
        value, mask, _, _ = match
        space = self._spaces[mask]
        del space[value][match]
        if not space[value]:
            del space[value]
        if not space:
            del self._spaces[mask]

    def items(self) -> Iterator[tuple[Match, Entry]]:
        for space in list(self._spaces.values()):
            for rivals in list(space.values()):
                yield from list(rivals.items())


@dataclass(slots=True)
class Table:
    """A table as the program declares it, with its entries."""

    store: Store
    keys: list[tuple[int, int]]  # each key field's shift and width
    actions: list[str]
    size: int
    default: Entry
    counted: bool
    metered: bool
    used: int = 0
