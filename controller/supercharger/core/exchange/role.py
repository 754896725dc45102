"""The engine at an exchange, where each participant is both a peer and a router."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from supercharger.config import Config
from supercharger.config.exchange import ExchangeConfig, ParticipantConfig
from supercharger.core.dataplane.entries import Table
from supercharger.core.engine import Engine
from supercharger.core.exchange.adoption import Adoption
from supercharger.core.exchange.guards import Guards
from supercharger.core.exchange.loc_rib import LocRib
from supercharger.core.exchange.participant_out import ParticipantOut
from supercharger.core.exchange.participants import Participant, Participants, number_of
from supercharger.core.exchange.steering import Policies
from supercharger.core.exchange.swift import SharedSwift
from supercharger.core.exchange.tag_form import form_of
from supercharger.core.exchange.tag_review import ParticipantTags, Parts
from supercharger.core.outputs import Reset
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.update_delay import tables_coming
from supercharger.core.tags import adoption
from supercharger.core.tags.groups import Groups
from supercharger.core.tags.link_codes import Codes
from supercharger.core.tags.protection import Protections, TagKey
from supercharger.model.addresses import Address, Prefix, format_address, format_prefix
from supercharger.model.events import ArpSeen, BgpEvent, EndOfRib, Refresh, Update

OUT_OF_RESOURCES = 8
MAX_LAG = 5_000_000
"""The journal is kept for the slowest session, up to this many changes."""

MIN_REVIEW_GAP_S = 1.0
KINDS_REVIEWED_A_SECOND = 100_000
"""Spaces the reviews out, so that they take a few percent of the processor."""

WAIT_FOR_REVIEW_S = 0.5
MAX_WAIT_FOR_CALM_S = 60
SESSIONS_A_SLICE = 32


def engine_for(config: Config, now: float) -> Engine:
    if isinstance(config, ExchangeConfig):
        return ExchangeEngine(config, now)
    return Engine(config, now)


class ExchangeEngine(Engine):
    config: ExchangeConfig

    def __init__(self, config: ExchangeConfig, now: float) -> None:
        self.form = form_of(config)
        super().__init__(config, now, self.form.links)
        self.participants = Participants(config)
        self.codes = Codes(self.form.swift, self.hops, rules_see_groups=not self.form.indexed)
        self.ways = Protections(self.form, self.groups, self.codes)
        size = config.controller.backup_group_size
        self.offers = LocRib(self.rib, self.participants, self.ways, self.codes, size)
        self._parts = Parts(
            config, self.form, self.ways, self.tables, self.adjacencies, self.outbox
        )
        self.tags_of = {
            participant: ParticipantTags(participant, self._parts)
            for participant in self.participants
        }
        self.feeds: dict[Address, ParticipantOut] = {}
        supersets = {participant: tags.supersets for participant, tags in self.tags_of.items()}
        self.policies = Policies(
            self.participants, supersets, self.tables, config.controller.subnet
        )
        self.guards = Guards(config, self.form, self.participants, self.tables)
        self.swift = SharedSwift(self, self.ways, self.tags_of.values(), self._routers_lag)
        self.stages = [self.acl, self.policies, self.guards]
        if config.swift.enabled:
            self.stages.append(self.swift)
            self.import_policy.on_withdrawn = self.swift.withdrawn
        for participant in self.participants:
            self._add_ports(participant, now)
        self._turns = deque(self.feeds.values())
        self._healths = {hop: hop.health for hop in self.hops.by_address.values()}
        self._ports = {
            port.port for participant in self.participants for port in participant.settings.ports
        }
        self._to_review: dict[Participant, None] = {}
        self._review: Iterator[None] | None = None
        self._reviewed: dict[Participant, tuple[float, int]] = {}
        """When, and how far the journal had got."""
        self._calm = self._adopted = self._deferring = self._restarted = False
        self._calm_at = now
        for participant, tags in self.tags_of.items():
            tags.supersets.on_change = partial(self._write_policies, participant)
            tags.on_better = partial(self._improve, participant)
            self.set_policies(participant.settings)

    def _make_groups(self) -> Groups:
        return Groups(self.tables, self.hops, (1 << self.form.group_bits) - 1)

    def _add_ports(self, participant: Participant, now: float) -> None:
        for settings, place in zip(
            participant.settings.sessions, participant.settings.ports, strict=True
        ):
            port = self._add_neighbour(settings, False, now)
            hop = self.hops.get(port.address)
            hop.owner = port
            hop.peers[port] = 0
            self.hops.hold(hop, number_of(place.port))
            participant.ports.append(port)
            participant.hops.append(hop)
            self.feeds[port.address] = ParticipantOut(
                port, self.tags_of[participant], self.offers, self.outbox
            )

    def feeds_of(self, participant: Participant) -> list[ParticipantOut]:
        return [self.feeds[port.address] for port in participant.ports]

    # Policies

    def set_policies(self, settings: ParticipantConfig) -> None:
        """Apply a participant's policies as a difference. Only a new target needs new tags."""
        participant = self.participants.by_name[settings.name]
        before, participant.settings = participant.targets, settings
        participant.targets = self.participants.named([policy.to for policy in settings.outbound])
        self._seat_targets(participant)
        if participant.targets != before:
            if participant in self._reviewed or self._review:
                self._ask_for_review(participant)
            for feed in self.feeds_of(participant):
                feed.retarget(before)

    def _seat_targets(self, participant: Participant) -> None:
        # With all targets in one superset, no change of routes ever needs a change of rules.
        supersets = self.tags_of[participant].supersets
        if participant.targets.bit_count() <= supersets.width:
            supersets.encode(participant.targets)
        self._write_policies(participant)

    def _write_policies(self, participant: Participant) -> None:
        self.guards.name_ports(participant, self.tags_of[participant].supersets)
        self.policies.write(participant)

    def _improve(self, participant: Participant, meanings: set[TagKey]) -> None:
        for feed in self.feeds_of(participant):
            feed.improve(meanings)

    # Events

    def bgp(self, event: BgpEvent, now: float) -> None:
        if type(event) is not Refresh:
            super().bgp(event, now)
        elif feed := self.feeds.get(event.neighbour):
            feed.refresh()

    def _update(self, neighbour: Neighbour, update: Update, now: float) -> None:
        session, attributes = neighbour.session, update.attributes
        if session is None:
            return
        owners = self.participants.by_address
        participant, had_routes = owners[neighbour.address], bool(session.prefixes)
        # Another's next hop would send that one traffic it never asked for (RFC 7948, 4.8).
        if attributes and update.announced and owners.get(attributes.next_hop) is not participant:
            neighbour.ignored["next_hop_not_its_own"] += len(update.announced)
            self.outbox.warn_rarely(
                f"next hop {neighbour.address}",
                f"{neighbour.name}: rejected {format_prefix(update.announced[0])}: its next hop "
                f"{format_address(attributes.next_hop)} is not this participant's",
                now,
            )
            self._routes_changed(self.rib.replace(neighbour, None, update.announced))
            update = update._replace(announced=())
        super()._update(neighbour, update, now)
        if had_routes != bool(session.prefixes):
            self.guards.routes_changed(participant, now)
            if len(participant.hops) > 1:
                self.policies.steer()

    def arp(self, seen: ArpSeen, now: float) -> None:
        """The switch drops a participant's forged ARP, but we get our copy all the same."""
        if seen.port in self._ports and self.adjacencies.locate(seen.address) != (
            seen.mac,
            seen.port,
        ):
            if seen.address:
                text = f"port {seen.port} sent ARP as {format_address(seen.address)}, or with a "
                self.outbox.warn_rarely("arp", text + "MAC that is not in the config", now)
            return
        super().arp(seen, now)
        self.guards.controller_is_at(self.adjacencies.macs.get(self.config.controller.address))

    def adopt(self, found: adoption.Found, now: float) -> None:
        adoption.check_version(found)
        if self._adopted:
            return
        self._adopted = True
        self._deferring = self.takeover.forwarding_preserved = bool(found[Table.PORT_ROLE])
        self._restarted = self._deferring
        for tags in self.tags_of.values():
            tags.pool.past_unknown = not self._deferring
        if self._deferring:
            parts = self._parts, self.hops, self.groups, self.codes
            Adoption(found, *parts).run(self.tags_of.values(), now)
            for participant in self.participants:
                self._seat_targets(participant)
                self._to_review[participant] = None
        for stage in self.stages:
            stage.adopt(found, now)
        self.guards.controller_is_at(self.adjacencies.macs.get(self.config.controller.address))
        self.groups.steer()
        self.steer()

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self.feeds[neighbour.address].restart(now)
        self._calm = False
        if neighbour.session:
            self._ask_for_review(self.participants.by_address[neighbour.address])

    def routes_ended(self, neighbour: Neighbour) -> None:
        super().routes_ended(neighbour)
        neighbour.stale = []
        self.guards.routes_changed(self.participants.by_address[neighbour.address], self._now)

    def steer(self) -> None:
        """Only the groups of next hops that have changed: an exchange has thousands."""
        healths = {hop: hop.health for hop in self._healths}
        changed = {hop for hop, health in healths.items() if health is not self._healths[hop]}
        self._healths = healths
        groups = self.groups.by_hops.items() if changed else ()
        self.groups.steer(group for hops, group in groups if not changed.isdisjoint(hops))
        for stage in self.stages:
            stage.steer()

    def reconsider(self) -> None:
        self.offers.reconsider()

    def _routes_changed(self, prefixes: list[Prefix]) -> None:
        self.offers.backlog.add(prefixes)

    _routes_added = _routes_changed

    # Time and bulk work

    def tick(self, now: float) -> None:
        super().tick(now)
        ports = self.neighbours.values()
        self._deferring &= tables_coming(ports, self._began_at, self.config.timers, now)
        self._restarted &= any(port.loading for port in ports)
        loading = self._deferring or any(port.loading and port.session for port in ports)
        self._calm = not (loading or self.pending)
        if self._calm:
            self._calm_at = now
        # A switch that we found empty has been filled by now, and forwards while we are away.
        self.takeover.forwarding_preserved |= self._calm and self.offers.last_page.total > 0
        kinds = self.offers.shared_kinds * len(self.tags_of)
        gap_s = max(MIN_REVIEW_GAP_S, kinds / KINDS_REVIEWED_A_SECOND)
        for participant, (at, total) in self._reviewed.items():
            tags = self.tags_of[participant]
            tags.announce(now)
            if now - at >= gap_s and (tags.unsettled or total != self.offers.last_page.total):
                self._to_review[participant] = None
        for feed in self.feeds.values():
            if feed.lag > MAX_LAG:
                self.outbox.add(Reset(feed.neighbour.address, OUT_OF_RESOURCES))
                self.liveness.fail(feed.neighbour, f"it is {feed.lag} changes behind", now)

    def work(self, limit: int, now: float, ready: Callable[[Address], bool]) -> bool:
        if self.liveness.cut_off:
            return False
        worked = False
        if ended := self._ended_of_peers.take(limit):
            self._routes_changed(self.rib.purge(ended))
            worked = True
        if self.offers.backlog:
            self.offers.advance(limit)
            worked = True
        worked |= self._review_some(now)
        # While there is other work we are called again at once, and can go on looking then.
        sessions = min(len(self._turns), SESSIONS_A_SLICE) if worked else len(self._turns)
        worked |= self._feed_one(sessions, limit, now, ready)
        for stage in self.stages:
            worked |= stage.work(limit, now)
        return worked

    def _ask_for_review(self, participant: Participant) -> None:
        self._to_review[participant] = None
        # One that is under way began with the old state, and clears the request when it ends.
        self.tags_of[participant].unsettled = True

    def _review_some(self, now: float) -> bool:
        """Not while the table is on the move: tags for a passing state would be wasted."""
        if self._review is None:
            calm = self._calm and not self.offers.backlog
            overdue = now - self._calm_at > MAX_WAIT_FOR_CALM_S and not self._deferring
            if not (self._to_review and (calm or overdue) and self._adopted):
                return False
            self._review = self._review_of(next(iter(self._to_review)), now)
        if next(self._review, self) is self:
            self._review = None
        return True

    def _review_of(self, participant: Participant, now: float) -> Iterator[None]:
        total = self.offers.last_page.total
        # A router without a session may still be forwarding with the routes it had.
        caught_up = not any(
            feed.pending or feed.end_of_rib_due or feed.neighbour.expected_by is not None
            for feed in self.feeds_of(participant)
        )
        listening = any(port.health is not Health.DOWN for port in participant.ports)
        kinds = self.offers.kinds(participant) if listening else []
        yield from self.tags_of[participant].review(kinds, caught_up, now)
        self._reviewed[participant] = now, total
        del self._to_review[participant]

    def _feed_one(
        self, sessions: int, limit: int, now: float, ready: Callable[[Address], bool]
    ) -> bool:
        """One slice for the next session in turn that has something to be told."""
        for _ in range(sessions):
            feed = self._turns[0]
            self._turns.rotate(-1)
            port = feed.neighbour
            if not (feed.pending or feed.end_of_rib_due) or not ready(port.address):
                continue
            if not feed.started and not self._may_start(feed, now):
                continue
            if feed.pending:
                feed.withdraws_unsent = self._restarted and self._calm
                if feed.advance(limit, now):
                    return True
            elif self._may_end(now):
                feed.end_of_rib_due = False
                self.outbox.add(EndOfRib(port.address))
        return False

    def _may_start(self, feed: ParticipantOut, now: float) -> bool:
        """A new session waits a little for its review, so that the most used tags come first.

        After a restart it holds routes that work, so it waits for everyone's table (RFC 4724).
        """
        session = feed.neighbour.session
        if session is None or self._deferring:
            return False
        reviewed = feed.tags.participant not in self._to_review
        # Another's slow table holds the review up, and must not hold up these routes too.
        wait_s = (
            self.config.timers.silence_s if self._update_delay.holds(now) else WAIT_FOR_REVIEW_S
        )
        return reviewed or now - session.started_at >= wait_s

    def _may_end(self, now: float) -> bool:
        """End-of-RIB frees a router of its stale routes, so another's slow table is no reason to
        keep it back. After our own restart it is: those routes may be in that table."""
        busy = self.pending or self._update_delay.holds(now)
        return not self._restarted and (not busy or now - self._calm_at > MAX_WAIT_FOR_CALM_S)

    def _routers_lag(self) -> bool:
        return bool(self.offers.backlog) or any(feed.pending for feed in self.feeds.values())

    @property
    def pending(self) -> int:
        return super().pending + len(self.offers.backlog)
