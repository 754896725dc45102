"""Sessions and failures: decides who is up, and tells the engine when that changes."""

from typing import Protocol

from supercharger.core.liveness.own_link import OwnLink
from supercharger.core.liveness.pins import Pins
from supercharger.core.liveness.probes import Prober
from supercharger.core.liveness.routers import BFD_RETURNS_S, RouterWatch
from supercharger.core.outputs import Reset
from supercharger.core.routing.neighbours import Health, Neighbour, Session
from supercharger.core.routing.site import Site
from supercharger.model.events import BfdEvent, BfdState, Cease, Loss, SessionUp

TWIN_SWITCHOVER_S = 3


class Consequences(Protocol):
    def next_hops_changed(self) -> None: ...
    def peer_changed(self) -> None: ...
    def reconsider(self) -> None: ...
    def routes_ended(self, neighbour: Neighbour) -> None: ...
    def session_changed(self, neighbour: Neighbour, now: float) -> None: ...
    def may_return(self, neighbour: Neighbour) -> bool: ...


def _witness(reason: str, vanished: bool) -> str:
    if "BFD" in reason:
        return "bfd"
    return "bgp" if not vanished else "link" if "its link" in reason else "probe"


class Liveness:
    def __init__(self, site: Site, engine: Consequences) -> None:
        self._site, self._engine, self.neighbours = site, engine, site.neighbours
        self._timers, self._outbox = site.config.timers, site.outbox
        self.prober = Prober(site.config, site.adjacencies, site.outbox)
        self.pins = Pins(site, self.prober, engine.next_hops_changed, engine.reconsider)
        self._own_link = OwnLink()
        self.routers = RouterWatch()
        self._silent_alone: Neighbour | None = None
        self._heard_at = self._excused_until = float("-inf")

    @property
    def engine(self) -> Consequences:
        return self._engine

    @property
    def cut_off(self) -> bool:
        return self._own_link.cut_off

    def link_proven_at(self, now: float) -> float:
        """The latest time at which our own link is known to have worked."""
        watched = (n.settings.bfd for n in self.neighbours.values() if n.bfd_up)
        by_bfd = (now - bfd.interval_ms * bfd.multiplier / 1000 for bfd in watched if bfd)
        return max(self._heard_at, *by_bfd, float("-inf"))

    def excuse_all(self, now: float) -> None:
        """A switch is lost. While hosts move to its twin, their silence is not their fault."""
        self._excused_until = now + TWIN_SWITCHOVER_S

    def session_up(self, neighbour: Neighbour, event: SessionUp, now: float) -> None:
        self._own_link.suspects.pop(neighbour, None)
        self.heard(now)
        self._hold(neighbour, now)
        if neighbour.restarting and not event.kept_forwarding:
            # RFC 4724, section 4.2
            self.fail(neighbour, "it has restarted without its forwarding state", now)
        neighbour.restarting = False
        neighbour.session = Session(
            neighbour, event.router_id, now, now, event.restart_time_s, event.sends_end_of_rib
        )
        neighbour.session.refuses_ipv6_next_hops = event.refuses_ipv6_next_hops
        neighbour.expected_by = None
        self._outbox.info(f"{neighbour.label}: BGP session is up")
        if neighbour.health is Health.DOWN:
            neighbour.health = Health.RECOVERING
        self._health_changed(neighbour)
        self._engine.session_changed(neighbour, now)

    def session_down(self, neighbour: Neighbour, reason: str, loss: Loss, now: float) -> None:
        if neighbour.session is None:
            return
        neighbour.last_error = reason
        # A neighbour that we could not hear ends its session as soon as our link is back.
        excused = self.cut_off or neighbour in self._own_link.suspects
        if loss is Loss.DROPPED and (restart_time_s := neighbour.session.restart_time_s):
            self._hold(neighbour, now)
            neighbour.expected_by, neighbour.restarting = now + restart_time_s, not excused
            self._outbox.info(f"{neighbour.label}: is restarting; keeping its routes meanwhile")
            return
        if neighbour.is_router and ("BFD" in reason or self.routers.alarmed(neighbour, now)):
            # Its BFD has given up on us, which is no reason for its prefixes to leave the Internet.
            self._hold(neighbour, now)
            neighbour.expected_by = now + BFD_RETURNS_S
            self.routers.doubt(neighbour, now)
            return
        if loss in (Loss.CLOSED, Loss.DROPPED) and not excused:
            self.fail(neighbour, reason, now)
            return
        self._hold(neighbour, now)
        if loss is Loss.LOCAL:
            self._outbox.warn(f"{neighbour.label}: {reason}; keeping its routes until it is back")
        elif not excused:
            heard_at = (n.session.changed_at for n in self.neighbours.values() if n.session)
            lately = now - neighbour.settings.hold_time_s / 2
            self._suspect(neighbour, reason, max(self._heard_at, lately, *heard_at) > lately, now)

    def _suspect(self, neighbour: Neighbour, reason: str, alone: bool, now: float) -> None:
        """`alone` says that nothing else has fallen silent, as far as we can tell."""
        alone &= self._own_link.suspects.keys() <= {neighbour.sibling}
        self._silent_alone = neighbour if alone else None
        self._own_link.suspect(neighbour, reason, now)
        self._test_own_link()

    def _vanished(self, neighbour: Neighbour, reason: str, now: float) -> None:
        if neighbour.is_router and (neighbour.session or neighbour.loading):
            self.routers.doubt(neighbour, now)
        elif not self.routers.alarmed(neighbour, now):
            self.fail(neighbour, reason, now, vanished=True)

    def _test_own_link(self) -> None:
        self.prober.ask(self._site.config.controller.address)

    def _health_changed(self, neighbour: Neighbour, vanished: bool = False) -> None:
        if neighbour.is_router:
            return
        hop = self._site.hops.by_address[neighbour.address]
        dead = vanished or (hop.dead and neighbour.health is Health.DOWN)
        # Other peers' routes can have this peer as their next hop.
        if dead != hop.dead and len(hop.peers) > 1:
            self._engine.reconsider()
        hop.dead = dead
        self._engine.peer_changed()

    def distrust(self, peer: Neighbour) -> None:
        """Old tags may name a new peer's address, so it earns their traffic as one that failed."""
        peer.health, peer.expected_by = Health.DOWN, None
        peer.hold_down_s = self._timers.hold_down_s

    def complete(self, neighbour: Neighbour, now: float) -> None:
        """The neighbour has sent its whole table."""
        session = neighbour.session
        if session is None or session.complete:
            return
        session.complete = True
        # Beside the router, its routes are filed under its peers.
        routes = "" if self._site.segments else f", {session.prefixes} routes"
        self._outbox.info(f"{neighbour.label}: has sent its table{routes}")
        self._end(neighbour, neighbour.stale)
        if neighbour.health is Health.RECOVERING:
            neighbour.trusted_at = now + neighbour.hold_down_s
        self._health_changed(neighbour)

    def bfd(self, neighbour: Neighbour, event: BfdEvent, now: float) -> None:
        blame = self._own_link
        if event.state is BfdState.QUIET:
            blame.quiet(neighbour, now)
            self._test_own_link()
        elif event.state is BfdState.DOWN:
            neighbour.bfd_failures += 1
            everyone = blame.all_quiet(list(self.neighbours.values()), now)
            neighbour.bfd_up = False
            reason = "BFD is down"
            everyone |= now < self._excused_until
            if event.witnessed and not (self.cut_off or now < self._excused_until):
                self._vanished(neighbour, reason, now)
            elif everyone or self.cut_off:
                blame.suspect(neighbour, reason, now)
                self._lose_link()
            elif blame.link_proven(neighbour, now):
                self._vanished(neighbour, reason, now)
            else:
                self._suspect(neighbour, reason, not blame.others_quiet(neighbour, now), now)
        else:
            neighbour.bfd_up = event.state is BfdState.UP
            self._outbox.info(f"{neighbour.label}: BFD is {event.state.value}")
            if neighbour.bfd_up:
                self.heard(now)
            self.routers.forget(neighbour)

    def heard(self, now: float) -> None:
        """A packet has come in over our own link."""
        self._heard_at = now
        if self._own_link.overdue(now):
            self._lose_link()
        was_cut_off = self.cut_off
        suspects, self._silent_alone = self._own_link.heard(), None
        if not was_cut_off:
            for neighbour, reason in suspects.items():
                self._vanished(neighbour, reason, now)
            return
        self._outbox.info("the controller's link is back")
        # Without ARP probes, nothing but its return shows that a suspect is alive.
        patience_s = self._timers.recovery_s if self._site.can_probe else self._timers.silence_s
        for neighbour in self.neighbours.values():
            if neighbour in suspects and neighbour.session and neighbour.is_router:
                self.routers.doubt(neighbour, now)
            elif neighbour in suspects and neighbour.session:
                # A session that BFD gave up on is over at the far end, whatever TCP thinks here.
                self._outbox.add(Reset(neighbour.address, Cease.BFD_DOWN))
                self._hold(neighbour, now)
            if neighbour.expected_by is not None:
                wait_s = patience_s if neighbour in suspects else self._timers.recovery_s
                neighbour.expected_by = now + wait_s

    def _lose_link(self) -> None:
        if not self.cut_off:
            self._own_link.cut_off = True
            self._outbox.warn(
                "nothing reaches the controller, so the fault is taken to be its own link's. "
                "The switch and the routes stay as they are."
            )

    def remove(self, neighbour: Neighbour, now: float) -> None:
        self.fail(neighbour, "it is no longer in the config", now)
        del self.neighbours[neighbour.address]
        hop = self._site.hops.by_address[neighbour.address]
        hop.owner = None
        self._site.hops.forget_if_unused(hop)

    def fail(self, neighbour: Neighbour, reason: str, now: float, vanished: bool = False) -> None:
        """`vanished` says that the neighbour itself is gone, not just its session."""
        self.routers.forget(neighbour)
        if neighbour.health is Health.DOWN:
            return
        # An address that has never worked says nothing of the other.
        watched = bool(neighbour.sessions) or neighbour.bfd_failures > 0
        self._fail(neighbour, reason, now, vanished)
        if vanished and watched and neighbour.sibling:
            self._take_along(neighbour.sibling, reason, now)

    def _take_along(self, other: Neighbour, reason: str, now: float) -> None:
        """Its sibling has vanished. One machine has both addresses, so both go in one batch."""
        if other.health is Health.DOWN:
            return
        shared = len(other.session_end.carried) > 1
        if shared or not (other.is_router or other.bfd_up):
            self.routers.forget(other)
            self._fail(other, reason, now, vanished=True)
        elif not other.is_router and other.session and other.session.complete:
            # Its own BFD has the last word. Until then it keeps what has no other way.
            other.health, other.trusted_at = Health.RECOVERING, now + self._timers.hold_down_s
            self._health_changed(other)

    def _fail(self, neighbour: Neighbour, reason: str, now: float, vanished: bool) -> None:
        since_s = now - neighbour.failed_at
        neighbour.hold_down_s = self._timers.next_hold_down_s(neighbour.hold_down_s, since_s)
        if not neighbour.is_router:
            self._site.hops.by_address[neighbour.address].seen_by(_witness(reason, vanished))
        neighbour.health = Health.DOWN
        neighbour.failed_at = now
        neighbour.failures += 1
        neighbour.last_error = reason
        neighbour.trusted_at = None
        self._own_link.suspects.pop(neighbour, None)
        self._outbox.warn(f"{neighbour.label} is down: {reason}")
        self._health_changed(neighbour, vanished)
        if vanished and neighbour.session:
            self._outbox.add(Reset(neighbour.address, Cease.BFD_DOWN))
        self._hold(neighbour, now)
        neighbour.expected_by, neighbour.restarting = None, False
        self._end(neighbour, neighbour.stale)

    def _hold(self, neighbour: Neighbour, now: float) -> None:
        """End the session, but go on using its routes."""
        if neighbour.session:
            neighbour.stale = [old for old in neighbour.sessions if old.has_routes]
            neighbour.session = None
            neighbour.trusted_at = None
            neighbour.expected_by = now + self._timers.recovery_s
            self._engine.session_changed(neighbour, now)

    def _end(self, neighbour: Neighbour, sessions: list[Session]) -> None:
        for session in sessions:
            session.usable = False
        neighbour.stale = []
        if any(session.has_routes for session in sessions):
            self._engine.routes_ended(neighbour)

    def round_over(self, intact: bool, now: float) -> None:
        self.routers.judge(intact, now)
        if not (self.cut_off or self._own_link.suspects):
            self._fail_dead_routers(now)

    def _fail_dead_routers(self, now: float) -> None:
        for router in self.routers.dead(self._site.can_probe, now):
            self.fail(router, "BFD is down", now, vanished=True)

    def tick(self, now: float) -> None:
        blame, can_probe, alone = self._own_link, self._site.can_probe, self._silent_alone
        if (
            alone
            and not can_probe
            and alone in blame.suspects
            and blame.suspects.keys() <= {*alone.channels}
        ):
            # No proof can come. If it is our link after all, the router hears nothing of this.
            for channel, reason in blame.heard().items():
                self._vanished(channel, reason, now)
        if blame.overdue(now):
            self._lose_link()
        if self.cut_off or blame.suspects:
            return
        self._fail_dead_routers(now)
        for neighbour in self.neighbours.values():
            session = neighbour.session
            if session and not session.complete and self._silent(session, now):
                self.complete(neighbour, now)
            if neighbour.expected_by is not None and now >= neighbour.expected_by:
                self.fail(neighbour, "its session has not come back in time", now)
            served = neighbour.trusted_at is not None and now >= neighbour.trusted_at
            if served and self._engine.may_return(neighbour):
                neighbour.trusted_at = None
                neighbour.health = Health.UP
                self._outbox.info(f"{neighbour.label}: hold-down is over")
                self._health_changed(neighbour)

    def _silent(self, session: Session, now: float) -> bool:
        """A full feed is never silent for long, so `recovery_s` is the limit in any case."""
        timers = self._timers
        if session.sends_end_of_rib:
            return now - session.started_at >= timers.end_of_rib_s
        if now - session.started_at >= timers.recovery_s:
            return True
        # Some take a while to begin, and are then not to be taken for having no routes.
        has_begun = session.changed_at > session.started_at or session.prefixes > 0
        return has_begun and now - session.changed_at >= timers.silence_s
