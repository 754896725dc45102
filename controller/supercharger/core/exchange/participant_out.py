"""What one of a participant's routers is told: the best route, untouched but for its next hop."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeAlias

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.exchange.loc_rib import NOTHING, Kind, LocRib, Page, Selection
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.tags.protection import TagKey
from supercharger.core.tags.table import WAIT_FOR_SWITCH_S, Tag
from supercharger.model.addresses import Prefix, of_family
from supercharger.model.events import Update

_Advert: TypeAlias = tuple[Route, TagKey | None] | None


@dataclass(slots=True)
class _Again:
    """Which routes are to be sent although they have not changed."""

    everything: bool = False
    announcers: int = 0
    keys: set[TagKey] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.everything or self.announcers or self.keys)


class ParticipantOut:
    def __init__(
        self, port: Neighbour, tags: ParticipantTags, loc_rib: LocRib, outbox: Outbox
    ) -> None:
        self.neighbour = port
        self.tags = tags
        self._participant = tags.participant
        self._loc_rib = loc_rib
        self._outbox = outbox
        self.drained = self.withdraws_unsent = False
        self.restart(0)

    def restart(self, now: float) -> None:
        """The session has begun or ended."""
        self.end_of_rib_due = self.neighbour.session is not None
        self._page: Page | None = None
        self._next = _Again(everything=self.end_of_rib_due)
        self._again = _Again()
        self._order: list[Prefix] = []
        self._position = self._end = 0
        self._held: dict[_Advert, list[Prefix]] = {}
        self._overdue: Tag | None = None
        # The router may hold tags that name earlier targets, until it has been told everything.
        self._earlier_targets = 0

    @property
    def started(self) -> bool:
        return self._page is not None

    @property
    def lag(self) -> int:
        """The changes in the journal that it has yet to read."""
        return self._loc_rib.last_page.total - self._page.total if self._page else 0

    @property
    def pending(self) -> int:
        again = len(self._loc_rib.order) + 1 if self._next else 0
        return self.lag + self._end - self._position + again + len(self._held)

    def refresh(self) -> None:
        self._next.everything = self.neighbour.session is not None

    def improve(self, keys: set[TagKey]) -> None:
        if self.started:
            self._next.keys |= keys

    def retarget(self, before: int) -> None:
        """The participant's policies name other targets than `before`."""
        if self.started:
            self._earlier_targets |= before
            self._next.announcers |= before ^ self._participant.targets
            self._next.everything |= bool(self._next.keys or self._again.keys)

    def advance(self, limit: int, now: float) -> bool:
        """Deal with about `limit` prefixes, news first. False while it waits for the switch."""
        if not self._held:
            self._page = self._page or self._loc_rib.last_page
            prefixes = self._news(limit)
            self._collect(prefixes, None)
            if len(prefixes) < limit:
                self._sweep(limit)
        if not self._release(now):
            return False
        if not self.pending:
            self._earlier_targets = 0
        return True

    def _advert(self, chosen: Selection, targets: int) -> _Advert:
        choice = chosen.to(self._participant.bit)
        if choice is None:
            return None
        return choice.route, None if self.drained else key_of(choice.kind, targets)

    def _news(self, limit: int) -> list[Prefix]:
        assert self._page
        targets = self._participant.targets | self._earlier_targets
        until = self._page.total + limit
        prefixes: list[Prefix] = []
        while self._page.next and self._page.total < until:
            self._page = self._page.next
            for old, new, some in self._page.changes:
                if self._differs(old, new, targets):
                    prefixes += some
        return prefixes

    def _differs(self, old: Selection, new: Selection, targets: int) -> bool:
        before, after = old.to(self._participant.bit), new.to(self._participant.bit)
        if before is None or after is None or before.route is not after.route:
            return before is not after
        return key_of(before.kind, targets) != key_of(after.kind, targets)

    def _sweep(self, limit: int) -> None:
        if self._position == self._end and self._next:
            self._again, self._next = self._next, _Again()
            self._order, self._position = self._loc_rib.order, 0
            self._end = len(self._order)
        stop = min(self._position + limit, self._end)
        self._collect(self._order[self._position : stop], self._again)
        self._position = stop
        if stop == self._end:
            self._again, self._order = _Again(), []

    def _collect(self, prefixes: list[Prefix], again: _Again | None) -> None:
        """Queue what these prefixes have in the Loc-RIB now, however they came to be so."""
        table, targets = self._loc_rib.table, self._participant.targets
        alike: dict[Selection, list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(of_family(prefixes, self.tags.family)):
            alike[table.get(prefix, NOTHING)].append(prefix)
        for chosen, some in alike.items():
            advert = self._advert(chosen, targets)
            gone = chosen is NOTHING and self.withdraws_unsent
            if again is None or gone or (advert and self._wanted_again(chosen, advert[1], again)):
                self._held.setdefault(advert, []).extend(some)

    def _wanted_again(self, chosen: Selection, key: TagKey | None, again: _Again) -> bool:
        if again.everything or key in again.keys:
            return True
        choice = chosen.to(self._participant.bit)
        return bool(choice and choice.kind and choice.kind.announcers & again.announcers)

    def _release(self, now: float) -> bool:
        """The switch's entries always come first, but no route waits long for them."""
        tags, router = self.tags, self.neighbour.address
        waiting: dict[_Advert, list[Prefix]] = {}
        # While the switch is stuck, the waits of one slice after another would add up.
        if self._overdue and tags.status(self._overdue) is not EntryStatus.PENDING:
            self._overdue = None
        for advert, prefixes in self._held.items():
            if advert is None:
                continue
            route, key = advert
            tag = tags.get(key, now) if key else None
            if key and tag and (status := tags.status(tag)) is not EntryStatus.INSTALLED:
                patient = not self._overdue and now - tag.made_at < WAIT_FOR_SWITCH_S
                if status is EntryStatus.PENDING and patient:
                    waiting[advert] = prefixes
                    continue
                tags.go_without(key, now)
                self._overdue, tag = self._overdue or tag, None
            next_hop = tag.address if tag else route.hop.address
            attributes = self._loc_rib.participants.as_sent(route, self._participant, next_hop)
            self._outbox.add(Update(router, attributes, prefixes))
        # A route that waits may be what replaces a withdrawn one, so withdrawals go last.
        if (withdrawn := self._held.get(None)) and waiting:
            waiting[None] = withdrawn
        elif withdrawn:
            self._outbox.add(Update(router, None, (), withdrawn))
        self._held = waiting
        return not waiting


def key_of(kind: Kind | None, targets: int) -> TagKey | None:
    return (kind.protection, kind.announcers & targets) if kind else None
