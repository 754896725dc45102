"""What one of a participant's routers is told: the best route, untouched but for its next hop."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.exchange.loc_rib import NOTHING, LocRib, Page, Selection
from supercharger.core.exchange.tag_review import Need, ParticipantTags
from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.tags.protection import TagKey
from supercharger.core.tags.table import WAIT_FOR_SWITCH_S, Tag
from supercharger.model.addresses import Prefix, of_family
from supercharger.model.events import Update

_Advert: TypeAlias = tuple[Route, Need | None] | None


@dataclass(slots=True)
class _Again:
    """Which routes are to be sent although they have not changed."""

    everything: bool = False
    announcers: dict[ParticipantTags, int] = field(default_factory=dict)
    """The targets that these tags have begun or ceased to name."""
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
        self.caught_up_at = -inf
        """When its router last had no older tags than the Loc-RIB gave it then."""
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
        self._overdue: tuple[ParticipantTags, Tag] | None = None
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

    @property
    def caught_up(self) -> bool:
        """A router without a session may still be forwarding with the routes it had."""
        return not (self.pending or self.end_of_rib_due or self.neighbour.expected_by is not None)

    def refresh(self) -> None:
        self._next.everything = self.neighbour.session is not None

    def improve(self, keys: set[TagKey]) -> None:
        if self.started:
            self._next.keys |= keys

    def retarget(self, tags: ParticipantTags, before: int) -> None:
        """Its own tags, or the shared ones, are to name other targets than `before`."""
        if self.started:
            self._earlier_targets |= before
            changed = before ^ tags.participant.targets
            # A shared tag has few seats, so its prefixes may need their own, or no longer.
            for each in tags, self.tags:
                self._next.announcers[each] = self._next.announcers.get(each, 0) | changed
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

    def _advert(self, selection: Selection) -> _Advert:
        choice = selection.to(self._participant.bit)
        if choice is None:
            return None
        return choice.route, None if self.drained else self.tags.need(choice.kind)

    def _news(self, limit: int) -> list[Prefix]:
        assert self._page
        until = self._page.total + limit
        prefixes: list[Prefix] = []
        while self._page.next and self._page.total < until:
            self._page = self._page.next
            for old, new, some in self._page.changes:
                if self._differs(old, new):
                    prefixes += some
        return prefixes

    def _differs(self, old: Selection, new: Selection) -> bool:
        before, after = old.to(self._participant.bit), new.to(self._participant.bit)
        if before is None or after is None or before.route is not after.route:
            return before is not after
        need, earlier = self.tags.need, self._earlier_targets
        return need(before.kind, earlier) != need(after.kind, earlier)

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
        table = self._loc_rib.table
        alike: dict[Selection, list[Prefix]] = defaultdict(list)
        for prefix in dict.fromkeys(of_family(prefixes, self.tags.family)):
            alike[table.get(prefix, NOTHING)].append(prefix)
        for selection, some in alike.items():
            advert = self._advert(selection)
            gone = selection is NOTHING and self.withdraws_unsent
            if (
                again is None
                or gone
                or (advert and self._wanted_again(selection, advert[1], again))
            ):
                self._held.setdefault(advert, []).extend(some)

    def _wanted_again(self, selection: Selection, need: Need | None, again: _Again) -> bool:
        if again.everything or (need and need[1] in again.keys):
            return True
        choice = selection.to(self._participant.bit)
        changed = again.announcers.get(need[0], 0) if need else 0
        return bool(choice and choice.kind and choice.kind.announcers & changed)

    def _release(self, now: float) -> bool:
        """The switch's entries always come first, but no route waits long for them."""
        router = self.neighbour.address
        waiting: dict[_Advert, list[Prefix]] = {}
        # While the switch is stuck, the waits of one slice after another would add up.
        if self._overdue and self._overdue[0].status(self._overdue[1]) is not EntryStatus.PENDING:
            self._overdue = None
        for advert, prefixes in self._held.items():
            if advert is None:
                continue
            route, need = advert
            tags, key = need or (self.tags, None)
            tag = tags.get(key, now) if key else None
            if key and tag and (status := tags.status(tag)) is not EntryStatus.INSTALLED:
                patient = not self._overdue and now - tag.made_at < WAIT_FOR_SWITCH_S
                if status is EntryStatus.PENDING and patient:
                    waiting[advert] = prefixes
                    continue
                tags.go_without(key, now)
                self._overdue, tag = self._overdue or (tags, tag), None
            participants = self._loc_rib.participants
            next_hop = tag.address if tag else participants.untagged_next_hop(route)
            attributes = participants.as_sent(route, self._participant, next_hop)
            self._outbox.add(Update(router, attributes, prefixes))
        # A route that waits may be what replaces a withdrawn one, so withdrawals go last.
        if (withdrawn := self._held.get(None)) and waiting:
            waiting[None] = withdrawn
        elif withdrawn:
            self._outbox.add(Update(router, None, (), withdrawn))
        self._held = waiting
        return not waiting
