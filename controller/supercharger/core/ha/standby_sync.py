"""A standby's view of the primary's tags, kept up from what the switches hold."""

from collections.abc import Collection, Sequence

from supercharger.core.dataplane.entries import Action, Found, Slot, Table
from supercharger.core.dataplane.reconciler import Entries, no_entries
from supercharger.core.tags.table import Tags

FOLLOWED = (
    Table.LINK,
    Table.PORT_ROLE,
    Table.NEXT_HOP,
    Table.BACKUP_GROUP,
    Table.TAG,
    Table.ARP_RESPONDER,
    Table.ND_RESPONDER,
    Table.SHARED_TAG,
    Table.SHARED_ARP,
    Table.SHARED_ND,
    Table.BRIDGE,
)


def common(switches: Sequence[Found]) -> Entries:
    """The entries that have reached every switch."""
    first, *others = switches
    entries = no_entries()
    for table in FOLLOWED:
        held = first[table].items()
        entries[table] = {k: v for k, v in held if all(k in other[table] for other in others)}
    # A resting address has an entry too.
    for table in Table.ARP_RESPONDER, Table.ND_RESPONDER, Table.SHARED_ARP, Table.SHARED_ND:
        answers = entries[table].items()
        entries[table] = {k: v for k, v in answers if all(other[table][k] == v for other in others)}
    return entries


class Readings:
    """A switch that we cannot read may still forward, with no more than it last held."""

    def __init__(self) -> None:
        self._last: dict[int, Found] = {}

    def common(self, readings: Sequence[Found | None], dead: Collection[int]) -> Entries | None:
        """`dead` are the switches that the primary has found not to forward. None if unknown."""
        fresh = {index: found for index, found in enumerate(readings) if found is not None}
        self._last |= fresh
        unread = set(range(len(readings))).difference(fresh, dead)
        if not fresh or not unread <= self._last.keys():
            return None
        return common([*fresh.values(), *(self._last[index] for index in unread)])


def _identity(found: Found, slot: Slot) -> Action | bytes | None:
    """A group or a next hop stays the same thing when it is pointed elsewhere."""
    action = found[slot[0]].get(slot[1])
    return action.metadata if action and slot[0] in (Table.BACKUP_GROUP, Table.NEXT_HOP) else action


def drop_outdated(before: Found, found: Found, tags: Tags, now: float) -> bool:
    """Forget the tags that the switch no longer holds as it did. True if a route had one."""
    in_use = False
    for tag in list(tags.by_mac.values()):
        if tag.foreign or any(_identity(before, s) != _identity(found, s) for s in tags.slots(tag)):
            in_use |= bool(tag.routes)
            tags.remove(tag, now)
    # The switch says which addresses are resting.
    tags.wake(float("inf"))
    return in_use
