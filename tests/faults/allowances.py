"""The exceptions to the rule. Each has the name of its entry in docs/limits.md.

They go by what has befallen the site, never by what the engine believes.
"""

from collections import defaultdict
from typing import NamedTuple

from supercharger.core.dataplane.entries import Table
from supercharger.model.routes import GRACEFUL_SHUTDOWN
from tests.faults.shape import (
    BURST_WINDOW_S,
    LOAD_HOLD_S,
    MAX_HOLD_DOWN_S,
    RECOVERY_S,
    REROUTE_HOLD_S,
    SILENCE_S,
    TICK_S,
)
from tests.sim.fib import covers, longest_match
from tests.sim.hosts import NAMES
from tests.sim.router import Router

NEVER = float("-inf")
SWITCHOVER_S = 3
CONTROLLER_DELAY_S = 1
"""The longest that a route waits for the switch."""


class Span:
    """The latest stretch of time for which something held. A gap within `joins_s` is no end."""

    def __init__(self, joins_s=0):
        self.on = False
        self.began = self.ended = NEVER
        self._joins_s = joins_s

    def hold(self, on, now):
        if on and not self.on and now - self.ended >= self._joins_s:
            self.began = now
        if self.on and not on:
            self.ended = now
        self.on = on

    def since(self, time):
        """Whether it has held at any moment since then."""
        return self.on or self.ended >= time


class Lost(NamedTuple):
    """A packet that the product loses and the router alone delivers."""

    router: Router
    switch: int
    address: int
    way: str | None
    plain_way: str
    plain_lost: Span
    offered: dict[str, Span]
    """When the router alone has had a route to the address from each peer."""
    decided: Span
    """When its decision process has chosen `way`, which its FIB follows later."""
    left_at: float
    """When its FIB last stopped using `way`."""
    excused_at: float
    """When this same loss was last excused."""

    def was_waiting_at(self, time):
        """One delay may begin where another ends, and the news then waits for both."""
        return self.was_right_at(time) or self.excused_at >= time

    def was_right_at(self, time):
        """Whether it is merely late: at some moment since then, the peers' news bore it out."""
        if self.way:
            return self.offered[self.way].since(time)
        return self.plain_lost.since(time) or any(s.ended >= time for s in self.offered.values())


class Circumstances:
    def __init__(self, world, follows_s):
        """`follows_s` is how long the router takes to follow any news."""
        self.world, self.follows_s = world, follows_s

        def spans():
            return defaultdict(lambda: Span(follows_s))

        self.behind, self.unkept, self.unwritable = spans(), spans(), Span(follows_s)
        self.avoided, self.bursting = spans(), spans()
        self.stale, self.missed, self.unblamed = spans(), spans(), spans()
        self.unsent = defaultdict(dict)
        """For a peer without End-of-RIB: when each prefix was last still to come."""
        self._away = spans()
        self._moved_at = {}

    @property
    def lately(self):
        return self.world.now - self.follows_s

    def review(self):
        world, now = self.world, self.world.now
        controllers = world.controllers.values()
        away = not world.primary or len(controllers) < len(world.configs)
        late = away or any(self._catching_up(each) for each in controllers)
        for name, listener in world.listeners.items():
            unheard = name in world.routers and any(name not in c.sessions for c in controllers)
            self.behind[name].hold(late or (unheard and world.is_speaking(name)), now)
            self.stale[name].hold(any(listener.stale.values()), now)
            forgot = listener.gave_up_at >= self.lately or not self._graceful(name)
            self.unkept[name].hold(self.behind[name].on and (forgot or self.unkept[name].on), now)
        cannot = not world.primary or world.primary.cannot_write
        self.unwritable.hold(cannot or now < world.refusing_until + 1, now)
        for name, peer in world.peers.items():
            self._review_peer(name, peer)

    def _graceful(self, name):
        return name not in self.world.peers or self.world.peers[name].graceful

    def _catching_up(self, controller):
        """One that has started waits for tables while they come, but not for a missing peer."""
        now, peers = self.world.now, self.world.peers.values()
        missing = [peer for peer in peers if controller.lacks_table_of(peer)]
        moved_at = self._moved_at.get(controller.name, NEVER)
        starting = now <= max(moved_at, controller.started_at) + SILENCE_S + 0.5
        starting &= now <= controller.started_at + LOAD_HOLD_S
        if starting and any(peer.speaking for peer in missing):
            self._moved_at[controller.name] = now
        lags = any(peer.speaking and controller.lags(peer) for peer in missing)
        return controller.stalled or lags or (starting and bool(missing))

    def _review_peer(self, name, peer):
        world, now = self.world, self.world.now
        away = self._away[name]
        loading = any(each.lacks_table_of(peer) for each in world.controllers.values())
        held = away.since(now - MAX_HOLD_DOWN_S)
        away.hold(not peer.speaking or (loading and held), now)
        self.avoided[name].hold(away.on or held or name in world.drained, now)
        rerouted = any(switch.entries[Table.FAST_REROUTE] for switch in world.switches)
        withdrew = peer.withdrew_at >= now - BURST_WINDOW_S - REROUTE_HOLD_S
        stuck = self.bursting[name].on and self.unwritable.on
        self.bursting[name].hold(rerouted and (withdrew or stuck), now)
        if peer.alive:
            self.unblamed[name].hold(self.unblamed[name].on and loading, now)
        else:
            after_s = world.died_at[name] - world.switch_lost_at
            noticed_s = TICK_S if name in world.shape.with_bfd else world.shape.hold_time_s(name)
            probing = now <= world.switch_lost_at + 2 * SWITCHOVER_S
            excused = world.shape.twins and -noticed_s <= after_s <= SWITCHOVER_S
            self.unblamed[name].hold((excused or self.unblamed[name].on) and probing, now)
        missed = (each.missed_since.get(name, NEVER) for each in world.controllers.values())
        self.missed[name].hold(max(missed, default=NEVER) >= now - RECOVERY_S - 1, now)
        for each in () if peer.graceful else world.controllers.values():
            if each.lags(peer):
                for part in peer.unsent(each.name):
                    self.unsent[name].update(dict.fromkeys(part, now))

    def excuse_inbound(self, peer, exported_at):
        spans = [self.behind[name] for name in (peer, *self.world.routers)]
        began = [span.began for span in spans if span.since(self.lately)]
        gave_up_at = self.world.listeners[peer].gave_up_at
        if self.unkept[peer].since(self.lately) or any(at <= gave_up_at for at in began):
            return "Routes that a neighbour does not keep"
        if any(at - self.follows_s <= exported_at for at in began):
            return "A controller that is away or behind"
        return None


def controller_behind(known, lost):
    behind = known.behind[lost.router.name]
    return behind.since(known.lately) and lost.was_waiting_at(behind.began - known.follows_s)


def news_missed(known, lost):
    """The news came while the controller could not hear it, and nobody has repeated it yet."""
    for missed in known.missed[lost.way], known.missed[lost.plain_way]:
        if missed.since(known.lately) and lost.was_right_at(missed.began - known.follows_s):
            return True
    unheard = lost.way and known.behind[lost.router.name].since(lost.offered[lost.way].ended)
    return unheard and _by_stale_route(known, lost)


def _by_stale_route(known, lost):
    stale = known.stale[lost.router.name]
    return stale.since(known.lately) and lost.was_right_at(stale.began - known.follows_s)


def cache_after_takeover(known, lost):
    return known.world.shape.standby and lost.router.fib_size and _by_stale_route(known, lost)


def routes_not_kept(known, lost):
    return known.unkept[lost.router.name].since(known.lately)


def empty_switch(known, lost):
    return not known.world.switches[lost.switch].whole


def unwritable_switch(known, lost):
    """Only a cache, and an exchange's guard on real MACs, need the switch to follow BGP."""
    guarded = known.world.shape.exchange and lost.router.fib.next_hop(lost.address) in NAMES
    if not known.unwritable.since(known.lately):
        return False
    if guarded and not lost.way:
        return True
    return lost.router.fib_size and lost.was_waiting_at(known.unwritable.began - known.follows_s)


def early_move(known, lost):
    """The backup has failed too, and the router is following that as it would alone."""
    if not (lost.way and lost.was_right_at(known.lately)):
        return False
    spans = known.avoided[lost.plain_way], known.bursting[lost.plain_way]
    return any(span.since(known.lately) for span in spans)


def waited_for_switch(known, lost):
    """The router alone has only just left this way, and the switch was slow when the news came."""
    just_left = lost.way and known.world.now - lost.left_at < CONTROLLER_DELAY_S
    return just_left and known.unwritable.since(known.lately)


def prompt_miss(known, lost):
    """Two changes of one moment may also reach the switch in either order."""
    now = known.world.now
    spans = [lost.offered[lost.way]] if lost.way else lost.offered.values()
    between = any(span.ended == now for span in spans)
    no_route = not known.world.plain[lost.router.name].exit_to_come(lost.address)
    return lost.router.fib_size and (between or no_route or lost.decided.since(now))


def blamed_on_lost_switch(known, lost):
    return known.unblamed[lost.way].since(known.lately)


def table_without_end(known, lost):
    unsent = known.unsent[lost.plain_way]
    return any(unsent.get(prefix, NEVER) >= known.lately for prefix in covers(lost.address))


ALLOWANCES = {
    "An empty switch": empty_switch,
    "A controller that is away or behind": controller_behind,
    "News that the controller has missed": news_missed,
    "A cache after a takeover": cache_after_takeover,
    "A switch that takes no writes": unwritable_switch,
    "A route that waits for its tag": waited_for_switch,
    "A backup that fails while it stands in": early_move,
    "A miss follows BGP at once": prompt_miss,
    "A peer that dies as one of two switches is lost": blamed_on_lost_switch,
    "A table without End-of-RIB": table_without_end,
    "Routes that a neighbour does not keep": routes_not_kept,
}
DRAIN_AND_SHUTDOWN = "A drained peer and one that shuts down"
EXCEPTIONS = [*ALLOWANCES, DRAIN_AND_SHUTDOWN]


def excuse_exit(plain, address, way):
    """At rest, why an address may leave by another peer than it does from the router alone."""
    route = longest_match(plain.received.get(way, {}).get, address)
    leaving = route and GRACEFUL_SHUTDOWN in route.communities
    return DRAIN_AND_SHUTDOWN if leaving and plain.exit_for(address) in plain.drained else None
