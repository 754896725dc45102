"""Changes to a running exchange: new policies, and draining."""

from collections.abc import Iterator

from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig
from supercharger.config.loading import refusal
from supercharger.core.exchange.role import ExchangeEngine
from supercharger.core.reload import RESTART, apply_acl, differences
from supercharger.errors import InputError

_LIVE_SECTIONS = {"participants", "acl"}
_LIVE_KEYS = {
    "outbound",
    "inbound",
    "bfd",
    "password",
    "password_file",
    "hold_time_s",
    "max_prefixes",
}


def _obstacles(old: ExchangeConfig, new: ExchangeConfig) -> Iterator[Problem]:
    """What differs between two configs and cannot change while the controller runs."""
    if len(old.participants) != len(new.participants):
        yield ("participant",), RESTART
        return
    yield from differences(old, new, _LIVE_SECTIONS)
    for index, (before, after) in enumerate(zip(old.participants, new.participants, strict=True)):
        yield from differences(before, after, _LIVE_KEYS, "participant", index)


def apply(engine: ExchangeEngine, new: Config, source: str) -> list[str]:
    """Bring about a new config, or refuse all of it. Returns what has changed, in words."""
    old, changes = engine.config, []
    if not isinstance(new, ExchangeConfig):
        raise refusal(source, [(("participant",), RESTART)])
    if obstacles := list(_obstacles(old, new)):
        raise refusal(source, obstacles)
    engine.config = engine.import_policy.config = new
    for before, after in zip(old.participants, new.participants, strict=True):
        if before != after:
            engine.set_policies(after)
            for settings in after.sessions:
                engine.neighbours[settings.address].settings = settings
            changes.append(f"changed the participant {after.name}")
    return changes + apply_acl(engine, old, new)


def drain(engine: ExchangeEngine, name: str | None, draining: bool) -> None:
    """Use a participant or a port only for what has no other route.

    Without a name, give every router real next hops.
    """
    if name is None:
        for feed in engine.feeds.values():
            if feed.drained != draining:
                feed.drained = draining
                feed.refresh()
        return
    ports = [p for m in engine.participants for p in m.ports if name in (m.name, p.name)]
    if not ports:
        raise InputError(f"no participant or port is named {name!r}.")
    for port in ports:
        port.drained = draining
        engine.import_policy.rank_again(port)
    engine.steer()
    engine.reconsider()
    engine.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")
