"""Beside the router, its peers' health as far as it follows from what the router reports.

A verdict here moves traffic and ends no route: only the router says which routes it has.
"""

from supercharger.core.liveness.sessions import Consequences
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.site import Site


class ProviderHealth:
    def __init__(self, site: Site, engine: Consequences) -> None:
        self._site, self._engine = site, engine
        self._held_down: set[Neighbour] = set()

    def failed(self, peer: Neighbour, reason: str, now: float) -> None:
        """The router says that its session has ended."""
        if self.doubts(peer):
            return
        self._held_down.add(peer)
        if (hop := self._site.hops.by_address.get(peer.address)) and not hop.dead:
            hop.seen_by("bgp")
        peer.failures += 1
        peer.failed_at, peer.last_error = now, reason
        peer.trusted_at = now + self._site.config.timers.hold_down_s
        self._site.outbox.warn(f"{peer.name} is down: {reason}")
        self._set(peer, Health.DOWN)

    def doubts(self, peer: Neighbour) -> bool:
        return peer.health is Health.DOWN and peer in self._held_down

    def withdrew(self, peer: Neighbour, now: float) -> None:
        """With no route left, it gets none of what the router still sends by older ones."""
        if peer in self._held_down:
            peer.trusted_at = now + self._site.config.timers.hold_down_s
        if not peer.prefixes:
            self._set(peer, Health.DOWN)

    def announced(self, peer: Neighbour, now: float) -> None:
        """Call this if it is down."""
        if peer in self._held_down:
            peer.trusted_at = now + self._site.config.timers.hold_down_s
        self._set(peer, Health.RECOVERING if peer in self._held_down else Health.UP)

    def tick(self, now: float) -> None:
        for peer in [p for p in self._held_down if p.prefixes and now >= (p.trusted_at or 0)]:
            self._held_down.remove(peer)
            peer.trusted_at = None
            self._site.outbox.info(f"{peer.name}: hold-down is over")
            self._set(peer, Health.UP)

    def _set(self, peer: Neighbour, health: Health) -> None:
        if peer.health is not health:
            peer.health = health
            self._engine.peer_changed()
