"""Changes to a running engine: a new config, and draining."""

from supercharger.config import Config
from supercharger.config.changes import RESTART
from supercharger.config.loading import refusal
from supercharger.core.acl.rules import rules_of
from supercharger.core.engine import Engine


def apply(engine: Engine, new: Config, source: str, now: float) -> list[str]:
    """Bring about a new config, or refuse all of it. Returns what has changed, in words."""
    old = engine.config
    if new.role != old.role:
        raise refusal(source, [((old.client,), RESTART)])
    if obstacles := list(engine.role.obstacles(new)):
        raise refusal(source, obstacles)
    engine.use_config(new)
    changes = list(dict.fromkeys(engine.role.reload(old, now)))
    engine.site.pair_channels()
    # A rule names its peer, whose address may have changed although the section has not.
    engine.acl.set_rules(rules_of(new))
    changes += ["changed the route policy"] * (old.policy != new.policy)
    changes += ["changed the RPKI's source"] * (old.rpki != new.rpki)
    return changes + ["changed the ACL"] * (old.acl != new.acl)


def drain_peer(engine: Engine, name: str, draining: bool, now: float) -> None:
    """Use a peer only for what has no other route."""
    if peers := engine.role.drain_peer(name, draining, now):
        for peer in peers:
            peer.drained = draining
            engine.site.import_policy.rank_again(peer)
        engine.reconsider()
        engine.peer_changed()
        engine.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")
