"""Changes to a running engine: a new config, and draining."""

from collections.abc import Iterator, Set

from pydantic import BaseModel

from supercharger.config import Config, Peer
from supercharger.config.checks import Problem
from supercharger.core.acl.rules import rules_of
from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.errors import InputError

_LIVE_SECTIONS = {"peers", "acl", "routers"}
_LIVE_ROUTER_KEYS = {"peers", "bfd", "password", "password_file", "hold_time_s"}
RESTART = "changing this takes a restart, which forwarding outlasts."

WITHDRAW_AFTER_S = 30
"""A drained peer has this long to find other ways to our prefixes before they are withdrawn."""


def obstacles(old: Config, new: Config) -> Iterator[Problem]:
    """What differs between two configs and cannot change while the controller runs."""
    yield from differences(old, new, _LIVE_SECTIONS)
    if len(old.routers) != len(new.routers):
        yield ("router",), RESTART
    for index, (before, after) in enumerate(zip(old.routers, new.routers, strict=False)):
        resized = {"fib_size"} if before.fib_size and after.fib_size else set()
        yield from differences(before, after, _LIVE_ROUTER_KEYS | resized, "router", index)


def differences(
    old: BaseModel, new: BaseModel, live: Set[str], *place: str | int
) -> Iterator[Problem]:
    """The keys of a section that have changed, other than the `live` ones."""
    for name, field in type(old).model_fields.items():
        if name not in live and getattr(old, name) != getattr(new, name):
            yield (*place, field.alias or name), RESTART


def apply(engine: Engine, new: Config, now: float) -> list[str]:
    """Bring about a config without `obstacles`. Returns what has changed, in words."""
    old, changes = engine.config, []
    engine.use_config(new)
    wanted = {(peer.address, peer.asn): peer for peer in new.peers}
    for peer in old.peers:
        if (peer.address, peer.asn) not in wanted:
            engine.remove_peer(peer.address, now)
            changes.append(f"removed the peer {peer.name}")
    for peer in new.peers:
        neighbour = engine.neighbours.get(peer.address)
        if neighbour is None:
            engine.add_peer(peer, now)
            # Old tags may name its address, so it earns their traffic as a recovered peer does.
            neighbour = engine.neighbours[peer.address]
            neighbour.health, neighbour.expected_by = Health.DOWN, None
            neighbour.hold_down_s = new.timers.hold_down_s
            changes.append(f"added the peer {peer.name}")
        elif neighbour.settings != peer:
            _change_peer(engine, neighbour, peer)
            changes.append(f"changed the peer {peer.name}")
    for router in new.routers:
        neighbour = engine.neighbours[router.address]
        if neighbour.settings != router:
            neighbour.settings = router
            cache = engine.caches.get(router.address)
            if cache and router.fib_size and router.fib_size != cache.router.fib_size:
                cache.resize(router.fib_size)
            changes.append(f"changed the router {router.name}")
    engine.assign_peers()
    return changes + apply_acl(engine, old, new)


def apply_acl(engine: Engine, old: Config, new: Config) -> list[str]:
    # A rule names its peer, whose address may have changed although the section has not.
    engine.acl.set_rules(rules_of(new))
    return ["changed the ACL"] if old.acl != new.acl else []


def _change_peer(engine: Engine, peer: Neighbour, settings: Peer) -> None:
    feed = engine.peer_feeds[peer.address]
    before, peer.settings, feed.settings = feed.settings, settings, settings
    if before.local_pref != settings.local_pref:
        _rank_again(engine, peer)
    if before.export != settings.export and peer.session:
        feed.backlog.sweep()


def _rank_again(engine: Engine, peer: Neighbour) -> None:
    engine.import_policy.rank_again(peer)
    for feed in engine.router_feeds.values():
        feed.reconsider()


def drain_peer(engine: Engine, name: str, draining: bool, now: float) -> None:
    """Use a peer only for what has no other route, and ask it to do the same (RFC 8326)."""
    feeds = {feed.neighbour.name: feed for feed in engine.peer_feeds.values()}
    if name not in feeds:
        raise InputError(f"no peer is named {name!r}. There are: {', '.join(feeds)}")
    feed = feeds[name]
    peer = feed.neighbour
    if peer.drained == draining:
        return
    peer.drained = draining
    feed.withdraw_at = now + WITHDRAW_AFTER_S if draining else None
    if peer.session:
        feed.refresh()
    _rank_again(engine, peer)
    engine.health_changed(peer)
    engine.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")


def drain(engine: Engine, draining: bool) -> None:
    """Give the routers real next hops. Their tags stay valid, so no packet is lost."""
    if draining and engine.caches:
        names = ", ".join(cache.router.name for cache in engine.caches.values())
        raise InputError(
            f"{names} has a fib_size, so it cannot hold the table with real next hops.\n"
            "Give it a default route to a peer before you take the switch away."
        )
    for feed in engine.router_feeds.values():
        if feed.drained != draining:
            feed.drained = draining
            feed.reconsider()
            engine.outbox.info(f"{feed.neighbour.name}: {'' if draining else 'no longer '}drained")
