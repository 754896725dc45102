"""A set of entries for the router, and what a change of the full table makes wrong in it."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterator

from supercharger.core.cache.full_table import MISS, FullTable, Label
from supercharger.model.addresses import FIRST_IPV6_PREFIX, Family, Prefix, end_of

_MASKS4, _MASKS6 = ([(mask | family.mark) << 8 for mask in family.masks] for family in Family)


class Entries:
    """The default route is always there, and is not listed."""

    def __init__(self) -> None:
        self.labels: dict[Prefix, Label] = {}
        self.ordered: list[Prefix] = []

    def __len__(self) -> int:
        return len(self.labels)

    def set(self, prefix: Prefix, label: Label | None) -> None:
        if label is None:
            if self.labels.pop(prefix, None) is not None:
                del self.ordered[bisect_left(self.ordered, prefix)]
            return
        if prefix not in self.labels:
            insort(self.ordered, prefix)
        self.labels[prefix] = label

    def cover(self, prefix: Prefix) -> Prefix | None:
        """The longest entry that is shorter than this prefix and covers it."""
        masks, labels = _MASKS4 if prefix < FIRST_IPV6_PREFIX else _MASKS6, self.labels
        for length in range((prefix & 0xFF) - 1, 0, -1):
            if (cover := prefix & masks[length] | length) in labels:
                return cover
        return None

    def match(self, prefix: Prefix) -> Prefix | None:
        return prefix if prefix in self.labels else self.cover(prefix)

    def inside(self, prefix: Prefix) -> list[Prefix]:
        ordered = self.ordered
        return ordered[bisect_right(ordered, prefix) : bisect_left(ordered, end_of(prefix))]


def repairs(
    entries: Entries, table: FullTable, changed: Prefix, has_room: Callable[[], bool]
) -> Iterator[tuple[Prefix, Label | None] | None]:
    """What makes the entries right again for a prefix that has changed. None is a pause.

    A hole is right whatever the table says and whatever else the router holds, and an entry can
    become one without taking room. So repairs are holes, and need neither an order nor a wait.
    """
    if table.is_local(changed):
        yield from _local_repairs(entries, table, changed, has_room)
        return
    if not entries.labels:
        return
    entry, inside = entries.match(changed), entries.inside(changed)
    if not inside and (entry is None or entries.labels[entry] == MISS):
        return
    _, label = table.match(changed)
    if entry is not None and entries.labels[entry] not in (MISS, label):
        yield changed if has_room() else entry, MISS
    for entry in inside:
        # An entry inside a more specific route never carried this prefix's traffic.
        if entries.labels[entry] not in (MISS, label) and table.match(entry)[0] <= changed:
            yield entry, MISS
        yield None


def is_pinned(table: FullTable, prefix: Prefix) -> bool:
    """A peer's prefix inside a local range needs an entry, or the local route would hide it."""
    routed = prefix in table.shard(prefix)
    return routed and prefix not in table.local and table.is_local(prefix)


def _local_repairs(
    entries: Entries, table: FullTable, changed: Prefix, has_room: Callable[[], bool]
) -> Iterator[tuple[Prefix, Label | None] | None]:
    for entry in (changed, *entries.inside(changed)):
        wanted = MISS if is_pinned(table, entry) else None
        if entries.labels.get(entry) != wanted and (has_room() or entry in entries.labels):
            yield entry, wanted
        yield None
    cover = entries.cover(changed)
    if cover is not None and entries.labels[cover] != MISS:
        yield cover, MISS
