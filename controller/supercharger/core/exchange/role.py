"""The role at an exchange, where each participant is both a peer and a router."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import or_
from typing import cast

from supercharger.config import Config
from supercharger.config.changes import RESTART, SESSION_KEYS, differences
from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig, ParticipantConfig
from supercharger.config.policy import POLICY_KEYS
from supercharger.core.cache.feature import Cache
from supercharger.core.contracts import Feature, Ready
from supercharger.core.dataplane.echoes import EchoPath
from supercharger.core.dataplane.entries import SHARED, Found, Table
from supercharger.core.exchange import route_policy
from supercharger.core.exchange.guards import Guards
from supercharger.core.exchange.loc_rib import LocRib
from supercharger.core.exchange.participant_out import ParticipantOut
from supercharger.core.exchange.participants import (
    SECOND_FAMILY,
    Participant,
    Participants,
    number_of,
)
from supercharger.core.exchange.reviews import Reviews
from supercharger.core.exchange.shared_tags import SharedTags, as_own_tags
from supercharger.core.exchange.sharing import sharers
from supercharger.core.exchange.steering import Policies
from supercharger.core.exchange.tag_form import form_of
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.exchange.withholding import Withholding
from supercharger.core.l2.announcements import GAP_S
from supercharger.core.liveness.echo_paths import peers_echoes
from supercharger.core.liveness.sessions import Liveness
from supercharger.core.outputs import Reset
from supercharger.core.routing.adj_rib_in import View
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.routing.update_delay import awaited, tables_coming
from supercharger.core.tags.adoption import Adoption
from supercharger.core.tags.protection import Protection, TagKey, TagSpace
from supercharger.errors import InputError
from supercharger.model.addresses import Address, Prefix, family_of, format_address, is_link_local
from supercharger.model.events import ArpSeen, Cease, EndOfRib, Update

MAX_LAG = 5_000_000
"""The journal is kept for the slowest session, up to this many changes."""

WAIT_FOR_REVIEW_S = 0.5
MAX_WAIT_FOR_CALM_S = 60
SESSIONS_A_SLICE = 32


class ExchangeRole:
    starved = False
    views: tuple[View, ...] = (None,)

    def __init__(self, site: Site, liveness: Liveness) -> None:
        self._site, self._liveness = site, liveness
        config, now = self.config, site.began_at
        self.form = form_of(config)
        self.space = space = TagSpace(site, self.form)
        self.groups, self.codes = space.groups, space.codes
        self.participants = Participants(config)
        route_policy.install(site, self.participants)
        self.loc_rib = LocRib(site, self.participants, space)
        self.tags_of = {p: self._make_tags(p) for p in self.participants}
        """Those of each participant's first family. Their `channels` have the other's too."""
        own = [tags for first in self.tags_of.values() for tags in first.channels]
        self.shared = [SharedTags(space, own, family) for family in config.families]
        self.tags: list[ParticipantTags] = [*self.shared, *own]
        for shared in self.shared:
            shared.channels = list(self.shared)
        self.outs: dict[Address, ParticipantOut] = {}
        supersets = {participant: tags.supersets for participant, tags in self.tags_of.items()}
        self.policies = Policies(self.participants, supersets, site.tables, config)
        self.guards = Guards(config, self.form, self.participants, site.tables)
        self.withholding = Withholding(site, self.participants)
        self.loc_rib.on_heard = self.withholding.write
        self.caches: dict[Address, Cache] = {}
        self.features: list[Feature] = [self.policies, self.guards, self.withholding]
        for participant in self.participants:
            self._add_ports(participant, now)
        self._turns = deque(self.outs.values())
        self._healths = {hop: hop.health for hop in site.hops.by_address.values()}
        self._ports = {
            port.port for participant in self.participants for port in participant.settings.ports
        }
        self._to_renumber: deque[tuple[ParticipantTags, set[Protection]]] = deque()
        self._reviews = Reviews(self.loc_rib, self.outs, self.outs_with)
        self._calm = self._adopted = self._deferring = self.inherited = False
        self._restarted = True
        """Until the switch is found empty, the routers may hold an earlier controller's routes."""
        self._calm_at = now
        for participant, tags in self.tags_of.items():
            tags.supersets.on_change = partial(self._write_policies, participant)
        for tags in self.tags:
            tags.on_better = partial(self._improve, tags)
        self._share(sharers(config))

    def _share(self, names: set[str]) -> None:
        for participant in self.participants:
            participant.shares = participant.name in names
            self._set_own_policies(participant.settings)
        self.withholding.shared_tags = bool(names)
        for shared in self.shared:
            shared.divide()
        self._retarget_shared()

    @property
    def config(self) -> ExchangeConfig:
        return cast(ExchangeConfig, self._site.config)

    def _make_tags(self, participant: Participant) -> ParticipantTags:
        families = {family for port in participant.settings.ports for family in port.addresses}
        first, *others = sorted(families)
        tags = ParticipantTags(self.space, participant, first)
        for family in others:
            tags.add_family(family)
        return tags

    def _add_ports(self, participant: Participant, now: float) -> None:
        tags = {each.family: each for each in self.tags_of[participant].channels}
        for settings, place in zip(
            participant.settings.sessions, participant.settings.ports, strict=True
        ):
            for index, channel in enumerate(settings.channels):
                port = self._site.add_neighbour(channel, False, now)
                hop = self._site.hops.get(port.address)
                self._site.hops.hold(hop, number_of(place.port) + index * SECOND_FAMILY)
                participant.ports.append(port)
                participant.hops.append(hop)
                self.outs[port.address] = ParticipantOut(
                    port, tags[port.family], self.loc_rib, self._site.outbox
                )

    def outs_of(self, participant: Participant) -> list[ParticipantOut]:
        return [self.outs[port.address] for port in participant.ports]

    def outs_with(self, tags: ParticipantTags) -> list[ParticipantOut]:
        return [out for out in self.outs_of(tags.participant) if out.tags.family is tags.family]

    # Policies

    def set_policies(self, settings: ParticipantConfig) -> None:
        """Apply a participant's policies as a difference. Only a new target needs new tags."""
        self._set_own_policies(settings)
        self._retarget_shared()

    def _set_own_policies(self, settings: ParticipantConfig) -> None:
        participant = self.participants.by_name[settings.name]
        before, participant.settings = participant.targets, settings
        participant.targets = self.participants.named([policy.to for policy in settings.outbound])
        self._seat_targets(participant)
        for tags in self.tags_of[participant].channels if participant.targets != before else ():
            self._retarget(tags, before)

    def _retarget_shared(self) -> None:
        for shared in self.shared:
            all_sharers, before = shared.participant, shared.participant.targets
            all_sharers.targets = reduce(
                or_, (tags.participant.targets for tags in shared.sharers), 0
            )
            if all_sharers.targets != before:
                self._retarget(shared, before)
                # A tag has only so many seats, so some prefixes may now need their own.
                for tags in shared.sharers:
                    self._reviews.ask_again(tags)

    def _retarget(self, tags: ParticipantTags, before: int) -> None:
        self._reviews.ask_again(tags)
        for out in self.outs_with(tags):
            out.retarget(tags, before)

    def _seat_targets(self, participant: Participant) -> None:
        # With all targets in one superset, no change of routes ever needs a change of rules.
        supersets = self.tags_of[participant].supersets
        if participant.targets.bit_count() <= supersets.width:
            supersets.encode(participant.targets)
        self._write_policies(participant)

    def _write_policies(self, participant: Participant) -> None:
        self.guards.name_ports(participant, self.tags_of[participant].supersets)
        self.policies.write(participant)

    def _improve(self, tags: ParticipantTags, keys: set[TagKey]) -> None:
        for out in self.outs_with(tags):
            out.improve(keys)

    # Routes

    def delays_updates_of(self, peer: Neighbour) -> bool:
        return False

    def received(self, peer: Neighbour, update: Update, had_routes: bool, now: float) -> None:
        if had_routes != bool(peer.session and peer.session.prefixes):
            participant = self.participants.by_address[peer.address]
            self.guards.routes_changed(participant, now)
            if len(participant.hops) > 1:
                self.policies.next_hops_changed()

    def routes_changed(self, prefixes: list[Prefix]) -> None:
        self.loc_rib.backlog.add(prefixes)

    def own_routes_changed(self, prefixes: list[Prefix]) -> None:
        raise AssertionError("a route server has no router, and so no routes of its own")

    def vrps_changed(self) -> None:
        """Export rules are part of each route's verdict."""

    def refresh(self, neighbour: Neighbour) -> None:
        self.outs[neighbour.address].refresh()

    def reconsider(self) -> None:
        self.loc_rib.reconsider()

    def retry(self) -> None:
        for tags in self.tags:
            if tags.unsettled:
                self._reviews.ask_again(tags)

    @property
    def owes_end_of_rib(self) -> bool:
        return any(out.end_of_rib_due for out in self.outs.values())

    # Neighbours and the switch

    def echo_paths(self) -> Iterator[tuple[NextHop, EchoPath | str]]:
        return peers_echoes(self._site)

    def accepts_arp(self, seen: ArpSeen, now: float) -> bool:
        """The switch drops a participant's forged ARP, but we get our copy all the same."""
        if seen.port in self._ports and is_link_local(seen.address):
            return False
        place = self._site.adjacencies.locate(seen.address)
        forged = seen.port in self._ports and place != (seen.mac, seen.port)
        if forged and seen.address:
            sent = f"{family_of(seen.address).resolver} as {format_address(seen.address)}"
            text = f"port {seen.port} sent {sent}, or with a "
            self._site.outbox.warn_rarely("arp", text + "MAC that is not in the config", now)
        return not forged

    def adopt(self, found: Found, now: float) -> None:
        if self._site.arp.first_pipelines and self.withholding.shared_tags:
            self._share(set())
        if found[Table.PORT_ROLE]:
            self.inherit(found, now)
            for participant in self.participants:
                self._seat_targets(participant)
        elif not self._adopted:
            self._restarted = False
            for tags in self.tags:
                tags.pool.forget_past()
        self._adopted = True
        self.controller_seen()
        self.groups.steer()

    def inherit(self, found: Found, now: float) -> None:
        """Use the tags that another controller has put in the switch."""
        first, self.inherited, self._adopted = not self.inherited, True, True
        if first:
            self._deferring = self._restarted = True
        before = [set(tags.by_mac.values()) for tags in self.tags]
        for tags in self.tags:
            tags.forget_removed()
        afresh, owners = first or self._site.tables.ha.standby, self.tags_of.values()
        heirs = [each for each in (self.shared[0], *owners) if each.inherit(found, afresh, now)]
        adoption = Adoption(as_own_tags(found), self.space, static_hops=True)
        adoption.run([tags for each in heirs for tags in each.channels], now)
        for shared in self.shared:
            shared.keep_apart()
            self.withholding.shared_tags |= bool(shared.by_mac)
        for tags, had in zip(self.tags, before, strict=True):
            if first or not had.issuperset(tags.by_mac.values()):
                self._reviews.ask(tags)

    def controller_seen(self) -> None:
        macs = self._site.adjacencies.macs
        self.guards.controllers_are_at({macs[a] for a in self._site.controllers if a in macs})

    def written(self, now: float) -> None:
        """Routes that wait for the switch look again at each turn."""

    def peer_changed(self) -> None:
        self.loc_rib.covers.outdate()

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self.outs[neighbour.address].restart(now)
        self._calm = False
        if neighbour.session:
            tags = self.outs[neighbour.address].tags
            if tags.shared and tags.shared not in self._reviews.done:
                self._reviews.ask(tags.shared)
            self._reviews.ask(tags)

    def routes_ended(self, neighbour: Neighbour, now: float) -> None:
        self.guards.routes_changed(self.participants.by_address[neighbour.address], now)

    def next_hops_changed(self) -> None:
        """Only the groups of next hops that have changed: an exchange has thousands."""
        healths = {hop: hop.health for hop in self._healths}
        changed = {hop for hop, health in healths.items() if health is not self._healths[hop]}
        self._healths = healths
        groups = self.groups.by_hops.items() if changed else ()
        self.groups.steer(group for hops, group in groups if not changed.isdisjoint(hops))

    # Time and bulk work

    def tick(self, busy: bool, now: float) -> None:
        ports = self._site.neighbours.values()
        self._deferring &= tables_coming(ports, self._site.began_at, self.config.timers, now)
        self._restarted &= any(
            awaited(p, self._site.began_at, self.config.timers, now) for p in ports
        )
        loading = self._deferring or any(port.loading and port.session for port in ports)
        self._calm = not (loading or busy or self.pending)
        if self._calm:
            self._calm_at = now
        # A switch that we found empty has been filled by now, and forwards while we are away.
        self._site.forwarding_preserved |= self._calm and self.loc_rib.last_page.total > 0
        sharing = sum(len(shared.sharers) for shared in self.shared)
        alone = len(self.tags) - sharing - (0 if sharing else len(self.shared))
        self._reviews.tick(alone, sharing, now)
        # A router gets the shared tags' announcements and its own in turns, within one budget.
        turn = int(now / GAP_S) % 2 and any(shared.announcements.due for shared in self.shared)
        for tags in self._reviews.done:
            if (tags.number == SHARED) == bool(turn):
                tags.announcements.send_next(now)
        if self._calm:
            self.loc_rib.backlog.revisit(self.loc_rib.covers.take_due(now))
        for out in self.outs.values():
            if sharing and out.caught_up:
                out.caught_up_at = now
            if out.lag > MAX_LAG:
                self._site.outbox.add(Reset(out.neighbour.address, Cease.OUT_OF_RESOURCES))
                self._liveness.fail(out.neighbour, f"it is {out.lag} changes behind", now)

    def work(self, limit: int, busy: bool, now: float, ready: Ready) -> bool:
        worked = bool(self._to_renumber)
        if self._to_renumber:
            tags, protections = self._to_renumber.popleft()
            tags.renumber(protections)
        if self.loc_rib.backlog:
            self.loc_rib.advance(limit)
            worked = True
        # No review while the table is on the move: tags for a passing state would be wasted.
        calm = self._calm and not self.loc_rib.backlog
        overdue = now - self._calm_at > MAX_WAIT_FOR_CALM_S and not self._deferring
        worked |= self._reviews.work((calm or overdue) and self._adopted, now)
        # While there is other work we are called again at once, and can go on looking then.
        sessions = min(len(self._turns), SESSIONS_A_SLICE) if worked else len(self._turns)
        return self._advance_one(sessions, limit, now, ready) or worked

    def _advance_one(self, sessions: int, limit: int, now: float, ready: Ready) -> bool:
        """One slice for the next session in turn that has something to be told."""
        for _ in range(sessions):
            out = self._turns[0]
            self._turns.rotate(-1)
            port = out.neighbour
            if not (out.end_of_rib_due or out.pending) or not ready(port.address):
                continue
            if not out.started and not self._may_start(out, now):
                continue
            if out.pending:
                out.withdraws_unsent = self._restarted and self._calm
                if out.advance(limit, now):
                    return True
            elif self._may_end(now):
                out.end_of_rib_due = False
                self._site.outbox.add(EndOfRib(port.address))
        return False

    def _may_start(self, out: ParticipantOut, now: float) -> bool:
        """A new session waits a little for its review, so that the most used tags come first.

        After a restart it holds routes that work, so it waits for everyone's table (RFC 4724).
        """
        session = out.neighbour.session
        if session is None or self._deferring:
            return False
        shared = out.tags.shared
        reviewed = out.tags not in self._reviews.due and (
            not shared or shared in self._reviews.done
        )
        # Another's slow table holds the review up, and must not hold up these routes too.
        wait_s = (
            self.config.timers.silence_s
            if self._site.update_delay.holds(now)
            else WAIT_FOR_REVIEW_S
        )
        return reviewed or now - session.started_at >= wait_s

    def _may_end(self, now: float) -> bool:
        """End-of-RIB frees a router of its stale routes, so another's slow table is no reason to
        keep it back. After our own restart it is: those routes may be in that table."""
        busy = self.pending > 0 or self._site.update_delay.holds(now)
        return not self._restarted and (not busy or now - self._calm_at > MAX_WAIT_FOR_CALM_S)

    @property
    def pending(self) -> int:
        return len(self.loc_rib.backlog)

    # What Swift asks. Link codes are shared, so one rule serves every sender.

    @property
    def lagging(self) -> bool:
        return bool(self.loc_rib.backlog) or any(out.pending for out in self.outs.values())

    def expect_groups(self, groups: int) -> bool:
        """Each participant's review gives the groups their tags first."""
        return True

    def prepare_reroute(self, link: Link, leaves: Callable[[NextHop], bool] | None) -> int:
        # Adopted tags may not tell one primary from another, and then no rule can.
        if leaves and self.codes.separate(link):
            protections = self.space.renumber(link)
            self._to_renumber.extend((tags, protections) for tags in self.tags)
        # Counting through every participant's tags would hold the reroute up.
        code = self.codes.carried.get(link)
        return code.prefixes if code else 0

    # The operator

    def obstacles(self, new: Config) -> Iterator[Problem]:
        old, participants = self.config, cast(ExchangeConfig, new).participants
        if len(old.participants) != len(participants):
            yield ("participant",), RESTART
            return
        yield from differences(old, new, {"participants", "acl", "policy", "rpki"})
        if bool(sharers(old)) != bool(sharers(cast(ExchangeConfig, new))):
            yield ("exchange", "share_tags"), f"tags would begin or cease to be shared: {RESTART}"
        live = SESSION_KEYS | POLICY_KEYS | {"outbound", "inbound", "max_prefixes"}
        for index, (before, after) in enumerate(zip(old.participants, participants, strict=True)):
            yield from differences(before, after, live, "participant", index)

    def reload(self, old: Config, now: float) -> Iterator[str]:
        for participant, after in zip(self.participants, self.config.participants, strict=True):
            if participant.settings != after:
                self.set_policies(after)
                for settings in (each for port in after.sessions for each in port.channels):
                    self._site.neighbours[settings.address].settings = settings
                yield f"changed the participant {after.name}"
        route_policy.install(self._site, self.participants)

    def drain(self, draining: bool) -> None:
        for out in self.outs.values():
            if out.drained != draining:
                out.drained = draining
                out.refresh()

    def drain_peer(self, name: str, draining: bool, now: float) -> list[Neighbour]:
        ports = [p for m in self.participants for p in m.ports if name in (m.name, p.name)]
        if not ports:
            raise InputError(f"no participant or port is named {name!r}.")
        return ports
