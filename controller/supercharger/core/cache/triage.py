"""Which changes of the table the cache can put off, because the old entries still deliver.

A failure changes the next hop of every prefix, and a switch needs minutes to rewrite them all. But
most entries carry a tag, whose group has already moved. So such a change waits here, and until it
is taken both `cache_miss` and the router's FIB keep what they have.
"""

import enum
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from supercharger.core.cache.full_table import Label
from supercharger.core.cache.miss_path import Misses
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.dataplane.trace import Exit, follow
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import Tag, Tags
from supercharger.model.addresses import Address, Prefix


class Urgency(enum.IntEnum):
    """What an old entry does with its packets. The worst comes first."""

    DEAD = 0
    """They go to a next hop that is down."""
    WRONG = 1
    """They go to a next hop that is not one of the prefix's."""
    PROPPED = 2
    """They arrive, but only until a reroute or a hold-down ends."""
    DETOUR = 3
    """They go to the prefix's backup."""
    RIGHT = 4
    """They go where they should. The entry lacks its protection, or keeps an old tag in use."""


AT_ONCE = Urgency.DEAD, Urgency.WRONG
AT_LEISURE = Urgency.PROPPED, Urgency.DETOUR, Urgency.RIGHT


@dataclass(eq=False, slots=True)
class Change:
    """From one next hop to another. It is judged once for all its prefixes."""

    old: Label
    advert: Advert | None
    """That of any of the prefixes. Only its next hop counts."""
    urgency: Urgency = Urgency.WRONG
    preferred: NextHop | None = None
    """If PROPPED: where the packets would go without the prop."""
    prefixes: dict[Prefix, None] = field(default_factory=dict)


class Triage:
    def __init__(self, site: Site, tags: Tags, misses: Misses) -> None:
        self._tags, self._hops, self._adjacencies = tags, site.hops, site.adjacencies
        self._labels, self._first, self._last = misses.labels, site.tables, misses.tables
        self._port = site.config.routers[tags.number - 1].port
        self._changes: dict[tuple[Label, Address | None], Change] = {}
        self._by_address: dict[Address, Tag] = {}
        self.waiting: dict[Prefix, Change] = {}
        self.outdated = False
        """Set this when a next hop's health has changed."""
        self._rules: dict[Key, Action] = {}
        self._leaving: set[Label] = set()
        """Old next hops that the switch or the router may still have."""
        self._propped: set[NextHop] = set()
        self._propped_until: float | None = None

    @property
    def busy(self) -> bool:
        return bool(self.waiting or self._leaving or self._propped)

    @property
    def propped(self) -> bool:
        """Whether some packets arrive only thanks to a reroute or a hold-down."""
        return bool(self._propped or any(self._among((*AT_ONCE, Urgency.PROPPED))))

    def would_mislead(self, peer: Neighbour) -> bool:
        preferred = (change.preferred for change in self._among((Urgency.PROPPED,)))
        hops = self._propped.union(filter(None, preferred))
        # Without the switch nothing will come of waiting.
        writable = self._last.connected and not self._last.out_of_reach
        return writable and any(peer in hop.peers for hop in hops)

    def in_use(self) -> set[Label]:
        """The next hops whose tags must stay valid."""
        changes = list(self._among(tuple(Urgency)))
        new = (self._labels.of(change.advert.next_hop) for change in changes if change.advert)
        return {*self._leaving, *new, *(change.old for change in changes)}

    def judge(self, old: Label, advert: Advert | None) -> Change:
        key = old, advert and advert.next_hop
        change = self._changes.get(key)
        if change is None:
            change = self._changes[key] = Change(old, advert)
            self._assess(change)
        return change

    def review(self) -> None:
        """Judge again if a tag may lead elsewhere by now."""
        rules = self._first.wanted[Table.FAST_REROUTE]
        if not self.outdated and rules == self._rules:
            return
        self.outdated, self._rules = False, dict(rules)
        self._changes = {key: change for key, change in self._changes.items() if change.prefixes}
        for change in self._changes.values():
            self._assess(change)

    def _among(self, urgencies: Container[Urgency]) -> Iterator[Change]:
        self.review()
        return (c for c in self._changes.values() if c.urgency in urgencies and c.prefixes)

    def most_urgent(self, among: Container[Urgency]) -> Change | None:
        """A peer that is sending its table may yet make the old entries right again."""
        if not self.waiting:
            return None
        due = (
            change
            for change in self._among(among)
            if not (change.preferred and any(peer.loading for peer in change.preferred.peers))
        )
        return min(due, key=lambda change: change.urgency, default=None)

    def take(self, change: Change, limit: int) -> list[Prefix]:
        taken = [change.prefixes.popitem()[0] for _ in range(min(limit, len(change.prefixes)))]
        for prefix in taken:
            del self.waiting[prefix]
        self.replacing(change)
        return taken

    def replacing(self, change: Change) -> None:
        self._leaving.add(change.old)
        if change.preferred:
            self._propped.add(change.preferred)
            self._propped_until = None

    def replaced(self, now: float, settled_at: float) -> None:
        """The switch has all that was taken, and the router will have it by `settled_at`."""
        self._leaving.clear()
        if self._propped:
            self._propped_until = self._propped_until or settled_at
            if now >= self._propped_until:
                self._propped.clear()

    def _assess(self, change: Change) -> None:
        address = self._labels.next_hops[change.old]
        tag, advert = self._tag_at(address), change.advert
        old = self._exit(tag, self._hops.by_address.get(address))
        new = advert and self._exit(advert.tag, advert.route.hop)
        change.preferred = None
        if advert is None or self._first.ha.standby:
            # A standby writes nothing, so it gains nothing by putting a change off.
            change.urgency = Urgency.WRONG if old else Urgency.DEAD
            return
        allowed = _hops_of(advert.tag) if advert.tag else (advert.route.hop,)
        if all(hop.health is Health.DOWN for hop in allowed):
            # The Adj-RIB-Out has yet to come to these, and writing this would gain nothing.
            change.urgency = Urgency.RIGHT
        elif old is None:
            change.urgency = Urgency.DEAD
        elif old not in allowed:
            change.urgency = Urgency.WRONG
        else:
            live = (hop for hop in tag.group.hops if hop.health is not Health.DOWN) if tag else ()
            if (first := next(iter(live), old)) not in allowed:
                change.urgency, change.preferred = Urgency.PROPPED, first
            else:
                change.urgency = Urgency.RIGHT if old is new else Urgency.DETOUR

    def _tag_at(self, address: Address) -> Tag | None:
        tag = self._by_address.get(address)
        known = tag is not None and self._tags.by_mac.get(tag.mac) is tag
        if not known and address not in self._hops.by_address:
            self._by_address = {tag.address: tag for tag in self._tags.by_mac.values()}
        return self._by_address.get(address)

    def _exit(self, tag: Tag | None, real: NextHop | None) -> NextHop | None:
        """The live next hop that gets the packets of a tag, or else of a real next hop."""
        macs = self._adjacencies.macs
        if tag is None:
            hop = real if real and real.address in macs else None
        elif self._last.connected and self._tags.status(tag) is EntryStatus.FAILED:
            # The tag's group may not have moved, and `cache_miss` can be written.
            hop = None
        else:
            way = follow(self._first.wanted, self._port, tag.mac).exit
            mac = way.mac if isinstance(way, Exit) else None
            found = (hop for hop in _hops_of(tag) if macs.get(hop.address) == mac)
            hop = min(found, key=lambda hop: hop.health, default=None)
        return hop if hop and hop.health is not Health.DOWN else None


def _hops_of(tag: Tag) -> tuple[NextHop, ...]:
    return *tag.group.hops, *(detour.hop for detour in tag.detours)
