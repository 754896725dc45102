"""Changes to a running engine: a new config, draining, and what an operator clears."""

from math import inf

from supercharger.config import Config
from supercharger.config.changes import RESTART
from supercharger.config.loading import refusal
from supercharger.core.acl.rules import rules_of
from supercharger.core.engine import Engine
from supercharger.core.outputs import Reset
from supercharger.core.routing.as_links import Link, format_link
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Address
from supercharger.model.events import Cease


def check(engine: Engine, new: Config, source: str) -> None:
    """Refuse a config that the running engine cannot take on."""
    old = engine.config
    if new.role != old.role:
        raise refusal(source, [((old.client,), RESTART)])
    if obstacles := list(engine.role.obstacles(new)):
        raise refusal(source, obstacles)


def apply(engine: Engine, new: Config, source: str, now: float) -> list[str]:
    """Bring about a new config, or refuse all of it. Returns what has changed, in words."""
    check(engine, new, source)
    old = engine.config
    sessions = {each: _session_of(each) for each in engine.neighbours.values()}
    engine.use_config(new)
    changes = list(dict.fromkeys(engine.role.reload(old, now)))
    engine.site.pair_channels()
    for channel, before in sessions.items():
        if channel.session and before != _session_of(channel):
            engine.outbox.add(Reset(channel.address, Cease.RECONFIGURED))
            engine.liveness.fail(channel, "its session is for other families now", now)
    # A rule names its peer, whose address may have changed although the section has not.
    engine.acl.set_rules(rules_of(new))
    changes += ["changed the route policy"] * (old.policy != new.policy)
    changes += ["changed the RPKI's source"] * (old.rpki != new.rpki)
    return changes + ["changed the ACL"] * (old.acl != new.acl)


def _session_of(channel: Neighbour) -> tuple[Address, set[Address]]:
    """Where its session ends, and all the channels on that."""
    end = channel.session_end
    return end.address, {each.address for each in (end, *end.carried.values())}


def end_session(engine: Engine, channel: Neighbour, shut: bool, now: float) -> None:
    """Its traffic moves first, and the neighbour hears of it afterwards."""
    if shut or channel.session:
        engine.liveness.fail(channel, f"{'shut' if shut else 'reset'} by an operator", now)
    if channel.session_end is channel:
        how = (Cease.SHUTDOWN, inf) if shut else (Cease.RESET, 0)
        engine.outbox.add(Reset(channel.address, *how))


def end_reroute(engine: Engine, link: Link) -> None:
    reroutes = engine.swift.reroutes
    for cause in [cause for cause in reroutes.by_cause if cause[1] == link]:
        reroutes.remove(*cause)
    engine.outbox.info(f"an operator has ended the reroute around {format_link(link)}")


def drain_peer(engine: Engine, name: str, draining: bool, now: float) -> None:
    """Use a peer only for what has no other route."""
    if peers := engine.role.drain_peer(name, draining, now):
        for peer in peers:
            peer.drained = draining
            engine.site.import_policy.rank_again(peer)
        engine.reconsider()
        engine.peer_changed()
        engine.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")
