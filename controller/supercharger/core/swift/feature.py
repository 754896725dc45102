"""Swift as a feature of the engine."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from supercharger.config.beside import BesideConfig
from supercharger.core.contracts import Feature, Role
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Slot
from supercharger.core.dataplane.metadata import RerouteMetadata
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.as_links import Link, format_link, link_between
from supercharger.core.routing.neighbours import Neighbour, Session
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.swift import coding
from supercharger.core.swift.bursts import BMP_PAUSE_S, EARLY_S, Burst, Detector
from supercharger.core.swift.census import Census
from supercharger.core.swift.inference import Verdict
from supercharger.core.swift.losses import SOME, Loss, prefixes_on
from supercharger.core.swift.reroutes import Reroute, Reroutes

SETS_COUNTED_A_SECOND = 500
"""Spaces the censuses out, so that they take a percent or two of the processor."""

PORTENT = 50
PORTENT_HOLD_S = 0.03
"""So many withdrawals in one UPDATE may begin a burst. Passing them on takes far longer than
reading the next ones, so until the first inference it waits this long for more."""

REVIEW_EVERY = 100
"""Withdrawals between looks at whose traffic the reroutes may move, and where to."""

MIN_CENSUS_GAP_S = 2
SPARE_GROUPS = 8
ADOPTED = "an earlier controller"

_crossings_of = attrgetter("crossings")


class Inference(NamedTuple):
    peer: Neighbour
    links: list[tuple[int, int]]
    withdrawals: int


def _loss(peer: Neighbour, link: Link, burst: Burst) -> Loss:
    left = prefixes_on(peer, link)
    return Loss(burst.across(link) + left, burst.prefixes, left)


class Swift(Feature):
    follows_routes = True

    def __init__(self, site: Site, role: Role) -> None:
        config, self._role = site.config, role
        self.settings, self.codes = config.swift, role.space.codes
        self.reroutes = Reroutes(role.space.layout, site.tables, self.codes)
        self.on_inference: Callable[[Inference], None] = lambda inference: None
        self.inferences = 0
        self.hold_bulk_until = float("-inf")
        by_bmp = isinstance(config, BesideConfig) and config.router.routes_from == "bmp"
        self._pause_s = BMP_PAUSE_S if by_bmp else EARLY_S
        self._group_size = config.controller.backup_group_size
        self._ha, self._rib, self._outbox = site.tables.ha, site.rib, site.outbox
        self._neighbours = site.neighbours.values()
        self._detectors: dict[Session, Detector] = {}
        self._census: Census | None = None
        self._counted_at = float("-inf")
        self._counted_changes = 0
        self._reviewed_changes = 0
        self._most_codes: int | None = None
        self._awaits_code = False

    # Inference

    def withdrawn(self, session: Session, routes: Iterable[Route], now: float) -> None:
        """These routes, one for each prefix, have just been withdrawn."""
        detector = self._detectors.get(session)
        if detector is None:
            detector = self._detectors[session] = Detector(self.settings, session)
        withdrawals = [*map(_crossings_of, routes)]
        if len(withdrawals) >= PORTENT:
            burst = detector.burst
            if not burst or (not burst.blamed and burst.withdrawals < self.settings.infer_every):
                self.hold_bulk_until = now + PORTENT_HOLD_S
        if detector.note(withdrawals, now):
            for burst, verdict in detector.inferences(withdrawals, now):
                self._revise(session.neighbour, burst, verdict, now)
        if self.reroutes.by_cause and self._rib.changes - self._reviewed_changes >= REVIEW_EVERY:
            self._review(now)

    def _revise(self, peer: Neighbour, burst: Burst, verdict: Verdict | None, now: float) -> None:
        blamed = verdict.crossings if verdict else ()
        links = {crossing.link for crossing in blamed}
        for crossing in burst.blamed:
            reroute = self.reroutes.by_cause.get((peer.label, crossing.link))
            # A link that has lost all its prefixes has failed, whatever else has.
            if reroute and crossing.link not in links and crossing.prefixes:
                self.reroutes.remove(peer.label, crossing.link)
                self._outbox.info(f"{peer.label}: no longer blames {format_link(reroute.ends)}")
        burst.blamed = blamed
        if verdict is None:
            return
        self.inferences += 1
        ends = [(crossing.near, crossing.far) for crossing in blamed]
        self.on_inference(Inference(peer, ends, burst.withdrawals))
        started = []
        for pair in ends:
            link = link_between(*pair)
            reroute = earlier = self.reroutes.by_cause.get((peer.label, link))
            if reroute is None or reroute.burst is not burst:
                reroute = Reroute(peer.label, pair, burst, now, burst.withdrawals)
                reroute.losses = earlier.losses if earlier else {}
                started.append(reroute)
            if peer not in reroute.losses or reroute.losses[peer].on_link < burst.across(link):
                reroute.losses[peer] = _loss(peer, link, burst)
                self.reroutes.write(link)
            reroute.score = verdict.score
            reroute.burst_share = verdict.burst_share
            reroute.withdrawn_share = verdict.withdrawn_share
        for reroute in started:
            link = link_between(*reroute.ends)
            self._find_witnesses(link, reroute)
            reroute.unfit = self._unfit(links)
            self._start(link, reroute)
        if started:
            self._outbox.info(
                f"{peer.label}: {burst.withdrawals} withdrawals point to a failure of "
                f"{', '.join(format_link(reroute.ends) for reroute in started)}; "
                f"rerouting {sum(reroute.prefixes for reroute in started)} prefixes"
            )

    def _start(self, link: Link, reroute: Reroute) -> None:
        leaves = None if reroute.for_all else partial(reroute.leaves, link=link)
        prefixes = self._role.prepare_reroute(link, leaves)
        if prefixes is None:
            self._outbox.warn("no reroute: tags of another layout are valid, and could match")
        else:
            reroute.prefixes = prefixes
            self.reroutes.add(link, reroute)

    # Whose traffic moves, where to, and for how long

    def _review(self, now: float) -> None:
        self._reviewed_changes = self._rib.changes
        by_cause = self.reroutes.by_cause
        if not by_cause:
            return
        patience_s = None if self._role.lagging else self.settings.window_s
        failed: dict[str, set[Link]] = defaultdict(set)
        for name, link in by_cause:
            failed[name].add(link)
        for (name, link), reroute in list(by_cause.items()):
            before = set(reroute.losses), reroute.unfit
            self._drop_recovered(link, reroute, now, patience_s)
            if not (reroute.losses or reroute.for_all):
                self.reroutes.remove(name, link)
                self._outbox.info(f"the routes behind {format_link(reroute.ends)} are back")
                continue
            self._find_witnesses(link, reroute)
            reroute.unfit = self._unfit(failed[name])
            if before != (set(reroute.losses), reroute.unfit):
                self.reroutes.write(link)

    def _find_witnesses(self, link: Link, reroute: Reroute) -> None:
        """A peer with few prefixes behind the link has no burst of its own when that fails."""
        for session, detector in self._detectors.items():
            peer = session.neighbour
            if peer in reroute.losses or peer in reroute.recovered or session is not peer.session:
                continue
            if (recent := detector.recent) and (gone := recent.across(link)):
                had = gone + prefixes_on(peer, link)
                if gone >= min(self.settings.burst_start, SOME * had):
                    reroute.losses[peer] = _loss(peer, link, recent)

    def _unfit(self, failed: Collection[Link]) -> set[Neighbour]:
        """A tag names a backup that had a route when the router got it. After a burst that may
        no longer be so, unless what the burst took crossed the failed links, as no detour does."""
        return {
            session.neighbour
            for session, detector in self._detectors.items()
            if detector.lost_apart_from(failed) >= self.settings.burst_start
        }

    def _drop_recovered(
        self, link: Link, reroute: Reroute, now: float, patience_s: float | None
    ) -> None:
        for peer, loss in list(reroute.losses.items()):
            if loss.is_over(peer, link, now, patience_s):
                del reroute.losses[peer]
                reroute.recovered.add(peer)
                if peer.session and peer.session in self._detectors:
                    self._detectors[peer.session].discount(link, now)

    # What the engine calls

    def next_hops_changed(self) -> None:
        self.reroutes.next_hops_changed()

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        return self.reroutes.plan_failure(dead)

    def written(self, now: float) -> None:
        self.reroutes.written(now)

    def adopt(self, found: Found, now: float) -> None:
        peers = {peer.address: peer for peer in self._neighbours}
        adopted: dict[Link, Reroute] = {}
        burst = Burst(now)
        burst.close(now)
        for _, action in schema.fast_reroute.entries(found):
            if stored := RerouteMetadata.decode(action.metadata):
                link = link_between(*stored.link)
                reroute = adopted.setdefault(link, Reroute(ADOPTED, link, burst, now))
                reroute.for_all |= stored.peers is None
                reroute.third_parties.update(stored.hops or ())
                for address, on_link, in_all in stored.peers or ():
                    if address in peers:
                        reroute.losses[peers[address]] = Loss(on_link, in_all, fewest=0)
        for link, reroute in adopted.items():
            if (ADOPTED, link) not in self.reroutes.by_cause:
                self._start(link, reroute)

    def tick(self, now: float) -> None:
        for session, detector in list(self._detectors.items()):
            if burst := detector.fizzled(now, self._pause_s):
                self._revise(session.neighbour, burst, None, now)
                if burst.withdrawals < self.settings.burst_start:
                    detector.close(now)
            detector.tick(now)
            if session is not session.neighbour.session:
                detector.close(now)
                del self._detectors[session]
        self._review(now)
        for cause, reroute in list(self.reroutes.by_cause.items()):
            closed_at = reroute.burst.closed_at
            if closed_at is None or now - closed_at < self.settings.reroute_hold_s:
                continue
            # A router that is still being told what changed needs the rules a while longer.
            if not self._role.lagging:
                self.reroutes.remove(*cause)
                self._outbox.info(f"the reroute around {format_link(reroute.ends)} is over")
        gap_s = 0 if self.pending else len(self._rib.sets) / SETS_COUNTED_A_SECOND
        due = now >= self._counted_at + max(MIN_CENSUS_GAP_S, gap_s)
        if due and self._census is None and self._census_wanted():
            self.start_census()

    # Link codes

    def _census_wanted(self) -> bool:
        """Not while the table is on the move: codes for a passing state would be wasted."""
        if self._ha.standby or any(peer.loading and peer.session for peer in self._neighbours):
            return False
        if any(detector.burst for detector in self._detectors.values()):
            return False
        changes = self._rib.changes - self._counted_changes
        enough = max(self.settings.min_prefixes // 4, len(self._rib.table) // 100, 1)
        starved = self._role.starved and bool(self.codes.active)
        short = starved or self._awaits_code or self._most_codes is not None
        return changes >= enough or short or coding.unsettled(self.codes)

    def start_census(self) -> None:
        self._counted_changes = self._rib.changes
        sets, depth = self._rib.sets.values(), self.settings.depth
        self._census = Census(sets, depth, self._group_size, self._role.views)

    @property
    def outdated(self) -> bool:
        """Whether the table has changed enough for a census, however far off that is."""
        return self._rib.changes != self._counted_changes and self._census_wanted()

    @property
    def pending(self) -> int:
        """Above 0 while a census is under way, or due at once because the table is mostly new."""
        if self._census is not None:
            return len(self._census) + 1
        changes = self._rib.changes - self._counted_changes
        return int(2 * changes > len(self._rib.table) and self.settings.enabled and self.outdated)

    def work(self, limit: int, now: float) -> bool:
        if self.reroutes.by_cause and self._rib.changes != self._reviewed_changes:
            self._review(now)
        census = self._census
        if census is None:
            return False
        census.advance(limit)
        if len(census):
            return True
        self._census = None
        self._counted_at = now
        # A ceiling stays until the tags of the codes that it retired have expired.
        if len(self.codes.carried) == len(self.codes.active):
            self._most_codes = None
        if not self._role.expect_groups(len(census.groups) + SPARE_GROUPS):
            self._most_codes = len(self.codes.active) // 2
        most = 1 << self.settings.link_bits if self._most_codes is None else self._most_codes
        before = set(self.codes.active.values())
        self._awaits_code = coding.review(self.codes, census, self.settings, most, now)
        if before != set(self.codes.active.values()):
            self._role.reconsider()
        return True
