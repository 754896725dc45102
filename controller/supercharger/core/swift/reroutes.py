"""The links that are taken to have failed, and their rules in `fast_reroute`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from supercharger.core.dataplane.entries import Action, Key, Slot, Table
from supercharger.core.dataplane.metadata import RerouteMetadata
from supercharger.core.dataplane.schema import fast_reroute
from supercharger.core.dataplane.state import EntryStatus, WantedState
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.swift.bursts import Burst
from supercharger.core.swift.losses import Loss, prefixes_on
from supercharger.core.tags.layout import GROUP, Layout
from supercharger.core.tags.link_codes import Codes, Use
from supercharger.model.addresses import Address

MAX_REROUTES = 512
_TOP_PRIORITY = 100


@dataclass(slots=True)
class Reroute:
    peer: str
    ends: tuple[int, int]
    """As that peer's paths have them: the near one first."""
    burst: Burst
    inferred_at: float
    withdrawals: int = 0
    """The burst's, at the first inference that named this link."""
    score: float = 0
    burst_share: float = 0
    withdrawn_share: float = 0
    prefixes: int = 0
    installed_at: float | None = None
    losses: dict[Neighbour, Loss] = field(default_factory=dict)
    """The peers whose traffic it moves: those whose own withdrawals bear it out."""
    recovered: set[Neighbour] = field(default_factory=set)
    unfit: set[Neighbour] = field(default_factory=set)
    """No backups: they have lately lost routes that this failure does not explain."""
    third_parties: set[Address] = field(default_factory=set)
    """Adopted: the next hops whose traffic it moved, until we hear who announces them."""
    for_all: bool = False
    """Adopted from rules that do not say whose traffic they move."""

    def leaves(self, primary: NextHop, link: Link) -> bool:
        if self.for_all or primary.owner in self.losses:
            return True
        if not primary.peers:
            return primary.address in self.third_parties
        # A next hop can have several peers. One that still sends traffic this way has a say.
        others = [peer for peer in primary.peers if peer not in self.losses]
        return len(others) < len(primary.peers) and not any(prefixes_on(p, link) for p in others)

    def moves(self, use: Use, link: Link) -> bool:
        return self.unfit.isdisjoint(use.lane.backup.peers) and self.leaves(use.primary, link)


class Reroutes:
    def __init__(self, layout: Layout, tables: WantedState, codes: Codes) -> None:
        self._layout = layout
        self._tables = tables
        self._codes = codes
        codes.on_change = self.write
        self.by_cause: dict[tuple[str, Link], Reroute] = {}
        self.rules: dict[Link, dict[Key, NextHop]] = {}

    def add(self, link: Link, reroute: Reroute) -> None:
        self.by_cause.pop((reroute.peer, link), None)
        if len(self.by_cause) >= MAX_REROUTES:
            # Links without a code have no rule, and there are fewer codes than this.
            causes = (cause for cause in self.by_cause if cause[1] not in self.rules)
            self.remove(*next(causes, next(iter(self.by_cause))))
        self.by_cause[reroute.peer, link] = reroute
        self.write(link)

    def remove(self, peer: str, link: Link) -> None:
        del self.by_cause[peer, link]
        self.write(link)

    def next_hops_changed(self) -> None:
        for link in {link for _, link in self.by_cause}:
            self.write(link)

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        rules = (rule for rules in self.rules.values() for rule in rules.items())
        return {(Table.FAST_REROUTE, key): None for key, hop in rules if hop is dead}

    def if_failed(self, link: Link) -> dict[Slot, Action | None]:
        """What would be written if this link were taken to have failed."""
        metadata = RerouteMetadata(link).encode()
        return {
            (Table.FAST_REROUTE, key): fast_reroute.reroute(uses[0].lane.backup.number, metadata)
            for key, uses in self._wanted(link, lambda use: True)
        }

    def written(self, now: float) -> None:
        for (_, link), reroute in self.by_cause.items():
            if reroute.installed_at is None and link in self.rules:
                slots = ((Table.FAST_REROUTE, key) for key in self.rules[link])
                if self._tables.status(slots) is EntryStatus.INSTALLED:
                    reroute.installed_at = now

    def _wanted(self, link: Link, moves: Callable[[Use], bool]) -> Iterator[tuple[Key, list[Use]]]:
        """One rule for each depth and backup, or if some of its tags must stay, for each group."""
        code = self._codes.carried.get(link)
        if code is None:
            return
        alike: dict[tuple[int, int], list[Use]] = defaultdict(list)
        for use in code.uses:
            # A peer in hold-down may not have its routes back yet, and a drained one is leaving.
            if use.lane.backup.health is Health.UP:
                alike[use.depth, code.backups[use.lane]].append(use)
        for (depth, _), uses in alike.items():
            fields = code.fields(depth, uses[0].lane)
            # The nearest failed link decides: a detour round a further one may still cross it.
            priority = _TOP_PRIORITY - depth
            moved = list(filter(moves, uses))
            if len(moved) == len(uses):
                yield fast_reroute.key(tag=self._layout.match(fields), priority=priority), moved
                continue
            for use in moved:
                if use.group is not None:
                    tag = self._layout.match({GROUP: use.group, **fields})
                    yield fast_reroute.key(tag=tag, priority=priority), [use]

    def write(self, link: Link) -> None:
        """Bring a link's rules up to date."""
        causes = [reroute for (_, other), reroute in self.by_cause.items() if other == link]
        wanted = self._wanted(link, lambda use: any(each.moves(use, link) for each in causes))
        old, new = self.rules.pop(link, {}), dict(wanted) if causes else {}
        for key in old.keys() - new.keys():
            self._tables.remove(Table.FAST_REROUTE, key, urgent=True)
        for key, uses in new.items():
            hop = uses[0].lane.backup
            action = fast_reroute.reroute(hop.number, _metadata(link, causes, uses).encode())
            # A next hop's entry may be on its way. The rule then follows it in the bulk.
            ready = self._tables.status([hop.slot]) is EntryStatus.INSTALLED
            self._tables.put(Table.FAST_REROUTE, key, action, urgent=ready)
            self.rules.setdefault(link, {})[key] = hop


def _metadata(link: Link, causes: list[Reroute], uses: list[Use]) -> RerouteMetadata:
    """What a later controller needs to go on with a rule, and to end it."""
    if any(reroute.for_all for reroute in causes):
        return RerouteMetadata(link)
    losses = {peer: loss for reroute in causes for peer, loss in reroute.losses.items()}
    primaries = {use.primary for use in uses}
    peers = {peer for hop in primaries for peer in hop.peers or losses} & losses.keys()
    return RerouteMetadata(
        link=link,
        peers=sorted((peer.address, losses[peer].on_link, losses[peer].in_all) for peer in peers),
        hops=sorted(hop.address for hop in primaries if hop.owner is None),
    )
