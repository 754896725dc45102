"""Backups by cover, for prefixes that have one next hop.

Once such a prefix is gone, the router sends its traffic by the longest prefix that covers it. So
that prefix's routes by other next hops are its backups.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

from supercharger.core.routing.adj_rib_in import AdjRibIn, Route, View
from supercharger.core.routing.decision import best
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import LENGTH_AND_FAMILY, Prefix, prefix_family, prefix_length

REVIEWED_A_SECOND = 2_000
"""Spaces the reviews out, so that they take a percent or two of the processor."""

MIN_REVIEW_GAP_S = 1.0


def with_backup(route: Route, backups: Sequence[Route]) -> list[Route]:
    """The routes of its backup group. It takes one of the cover's, whatever the group's size."""
    return [route, best(backups)] if backups else [route]


class Covers:
    """No prefix is told that its cover has changed. They are all reviewed when there is no news,
    so that a cover never costs the router a write that an urgent route would have to wait for."""

    def __init__(self, from_peers: AdjRibIn, from_routers: AdjRibIn) -> None:
        self._from_peers = from_peers
        self._from_routers = from_routers
        self.dependants: list[Prefix] = []
        """Those that have had one next hop since the last review. Some are there twice."""
        self._in_review: list[Prefix] = []
        self._lengths: list[int] = []
        self._shorter: dict[int, list[tuple[int, int]]] = {}
        self._changes = self._distinct = self._lengths_known = 0
        self._reviewed_at = float("-inf")

    @property
    def _rib_changes(self) -> int:
        return self._from_peers.changes + self._from_routers.changes

    def begin_slice(self) -> None:
        """Call this before `backups`, whenever the tables may have changed."""
        if not self.dependants:
            self._changes = self._rib_changes
        peers, routers = self._from_peers.lengths, self._from_routers.lengths
        # These sets only grow.
        if (known := len(peers) + len(routers)) != self._lengths_known:
            self._lengths_known, self._shorter = known, {}
            self._lengths = sorted(peers | routers, reverse=True)

    def _masks_around(self, prefix: Prefix) -> list[tuple[int, int]]:
        family, own = prefix_family(prefix), prefix & LENGTH_AND_FAMILY
        shorter = (each for each in self._lengths if family.default_route <= each < own)
        masks = self._shorter[own] = [(family.masks[prefix_length(n)] << 8, n) for n in shorter]
        return masks

    def backups(self, prefix: Prefix, hop: NextHop, view: View, lost: bool = False) -> list[Route]:
        """`lost` says that the next hop delivers nothing, although the router has its route."""
        table, own = self._from_peers.table, self._from_routers.table
        masks = self._shorter.get(prefix & LENGTH_AND_FAMILY)
        for mask, length in self._masks_around(prefix) if masks is None else masks:
            cover = prefix & mask | length
            if cover in own:
                break
            if cover in table:
                # A table that is still coming may bring the prefix itself.
                usable = table[cover].usable(view)
                if others := [r for r in usable if r.hop is not hop and r.session.complete]:
                    # A group prefers its healthiest hop, and a cover must not take a live route.
                    return others if lost or hop.health is Health.UP else []
        return []

    def split(self, prefixes: list[Prefix], hop: NextHop) -> dict[tuple[Route, ...], list[Prefix]]:
        """Prefixes that have this one next hop, by their backups. They are reviewed from now on."""
        self.dependants += prefixes
        alike: dict[tuple[Route, ...], list[Prefix]] = {}
        bare = []
        for prefix in prefixes:
            if backups := self.backups(prefix, hop, None):
                alike.setdefault(tuple(backups), []).append(prefix)
            else:
                bare.append(prefix)
        if bare:
            alike[()] = bare
        return alike

    def outdate(self) -> None:
        """A peer's health has changed, or its table is whole. That is worth a review at once."""
        self._changes, self._reviewed_at = -1, float("-inf")

    def take_due(self, now: float) -> list[Prefix]:
        changes = self._rib_changes
        gap_s = max(MIN_REVIEW_GAP_S, len(self.dependants) / REVIEWED_A_SECOND)
        if changes == self._changes or now - self._reviewed_at < gap_s:
            return []
        self._changes, self._reviewed_at = changes, now
        self._in_review, self.dependants = self.dependants, []
        # A review lists each one again as often as it was listed, so repeats would only pile up.
        if len(self._in_review) > 1.5 * self._distinct:
            self._in_review = list(dict.fromkeys(self._in_review))
            self._distinct = len(self._in_review)
        return self._in_review

    def __iter__(self) -> Iterator[Prefix]:
        """All that may have one next hop."""
        return chain(self._in_review, self.dependants)
