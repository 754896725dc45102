"""Changes to a running engine: a new config, and draining."""

from supercharger.config import Config
from supercharger.config.changes import RESTART
from supercharger.config.loading import refusal
from supercharger.core.acl.rules import rules_of
from supercharger.core.engine import Engine
from supercharger.core.outputs import RECONFIGURED, Reset
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Address


def apply(engine: Engine, new: Config, source: str, now: float) -> list[str]:
    """Bring about a new config, or refuse all of it. Returns what has changed, in words."""
    old = engine.config
    if new.role != old.role:
        raise refusal(source, [((old.client,), RESTART)])
    if obstacles := list(engine.role.obstacles(new)):
        raise refusal(source, obstacles)
    sessions = {each: _session_of(each) for each in engine.neighbours.values()}
    engine.use_config(new)
    changes = list(dict.fromkeys(engine.role.reload(old, now)))
    engine.site.pair_channels()
    for channel, before in sessions.items():
        if channel.session and before != _session_of(channel):
            engine.outbox.add(Reset(channel.address, RECONFIGURED))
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


def drain_peer(engine: Engine, name: str, draining: bool, now: float) -> None:
    """Use a peer only for what has no other route."""
    if peers := engine.role.drain_peer(name, draining, now):
        for peer in peers:
            peer.drained = draining
            engine.site.import_policy.rank_again(peer)
        engine.reconsider()
        engine.peer_changed()
        engine.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")
