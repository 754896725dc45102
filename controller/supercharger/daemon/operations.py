"""The control socket's commands that change something: reload, drain and clear."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from supercharger.checks import preflight
from supercharger.config import Config
from supercharger.config.changes import changes
from supercharger.control import Answer
from supercharger.core import reload
from supercharger.core.routing.as_links import format_link, link_between
from supercharger.core.routing.neighbours import Neighbour
from supercharger.daemon import crashes
from supercharger.daemon.control_server import Request
from supercharger.daemon.speakers import Speakers, interrupted
from supercharger.errors import InputError
from supercharger.views import drains, sessions
from supercharger.views.roles import View

log = logging.getLogger("supercharger.operations")

_WAYS_TO_CLEAR = "reset", "refresh", "shut", "open"


class Operations:
    def __init__(
        self,
        view: View[Any],
        speakers: Speakers,
        path: Path,
        configured: Callable[[Config], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`configured` passes a config that the engine has taken on to the edges."""
        self._engine, self._view, self._speakers = view.engine, view, speakers
        self._path, self._configured, self._clock = path, configured, clock
        self._one_at_a_time = asyncio.Lock()
        self.changed: Callable[[], None] = lambda: None
        """Has the edges carry out what the engine asks, before the operator gets an answer."""

    @property
    def _paired(self) -> Answer:
        return {"has_partner": self._engine.config.standby is not None}

    async def reload(self, request: Request) -> AsyncIterator[Answer]:
        async with self._one_at_a_time:
            # Checking a long ACL takes a while, and a failover must not wait for it.
            config, warnings = await asyncio.to_thread(preflight.load, self._path)
            with crashes.fatal():
                changed = reload.apply(self._engine, config, str(self._path), self._clock())
                self._configured(config)
        for warning in warnings:
            log.warning("%s", warning)
        log.info("reloaded: %s", "; ".join(changed) or "nothing has changed")
        yield {"changes": changed, "warnings": warnings}

    async def difference(self, request: Request) -> AsyncIterator[Answer]:
        """No flag of `reload`, which a controller that does not know the flag would carry out."""
        async with self._one_at_a_time:
            old = self._engine.config
            new, warnings = await asyncio.to_thread(preflight.load, self._path)
            reload.check(self._engine, new, str(self._path))
            rows = await asyncio.to_thread(lambda: [each._asdict() for each in changes(old, new)])
        yield {"differences": rows, "sessions_ended": interrupted(old, new), "warnings": warnings}

    async def reload_on_signal(self) -> None:
        try:
            async for _ in self.reload({}):
                pass
        except InputError as error:
            log.error("not reloaded, and nothing has changed: %s", error)

    async def drain(self, request: Request) -> AsyncIterator[Answer]:
        engine, draining, peer = self._engine, not request.get("undo"), request.get("peer")
        with crashes.fatal():
            if peer is None:
                engine.role.drain(draining)
            else:
                reload.drain_peer(engine, str(peer), draining, self._clock())
            self.changed()
        yield self._paired | {
            "drained": draining,
            "peer_is_told": self._view.tells_drained_peers,
            "drained_peers": drains.peers(engine),
            "switch_drained": self._view.drained,
            "warnings": drains.warnings(engine) if draining and peer is not None else [],
        }
        if engine.beside:
            yield {"copies_only": True}

    async def clear_peer(self, request: Request) -> AsyncIterator[Answer]:
        engine, how, name = self._engine, request.get("how"), str(request.get("name"))
        if how not in _WAYS_TO_CLEAR:
            raise InputError(f"a session is cleared by one of: {', '.join(_WAYS_TO_CLEAR)}")
        ends = {each.session_end for each in sessions.named(engine, name)}
        channels = [each for each in engine.neighbours.values() if each.session_end in ends]
        if not channels:
            raise InputError(f"{name}'s session is the router's own. Clear it on the router.")
        unasked = []
        if how == "refresh":
            if not (channels := [each for each in channels if each.session]):
                raise InputError(f"{name} has no session, so there is nothing to refresh")
            unasked = [n.label for n in channels if not self._speakers.ask_for_routes(n.address)]
        elif how != "open":
            self._check_end(name, channels, how == "shut", bool(request.get("force")))
        with crashes.fatal():
            for channel in channels:
                if how == "refresh":
                    engine.role.refresh(channel)
                    continue
                self._speakers.resume(channel.address)
                if how != "open":
                    reload.end_session(engine, channel, how == "shut", self._clock())
            self.changed()
        labels = [each.label for each in channels]
        log.info("%s: %s, by an operator", ", ".join(labels), how)
        yield self._paired | {"how": how, "sessions": labels, "cannot_refresh": unasked}

    def _check_end(self, name: str, channels: list[Neighbour], shut: bool, force: bool) -> None:
        statuses = (self._speakers.status(each.address) for each in channels)
        if not shut and any(status and status["shut"] for status in statuses):
            raise InputError(f"{name} is shut. --open lets its session come up again.")
        in_line = not self._engine.beside
        if in_line and not force and any(each.is_router and each.sessions for each in channels):
            raise InputError(
                f"{name} is a router. Without its session it loses every route from here, and the "
                "peers lose its prefixes. --refresh loses nothing, and --force goes ahead."
            )

    async def clear_reroute(self, request: Request) -> AsyncIterator[Answer]:
        engine, by_cause = self._engine, self._engine.swift.reroutes.by_cause
        try:
            link = link_between(*map(int, request["link"]))
        except (KeyError, TypeError, ValueError):
            raise InputError("a link is two AS numbers") from None
        if engine.ha_role == "standby":
            raise InputError("a standby writes nothing to the switch. Ask the primary.")
        if not (causes := [each for (_, other), each in by_cause.items() if other == link]):
            known = ", ".join(dict.fromkeys(format_link(each.ends) for each in by_cause.values()))
            raise InputError(f"{format_link(link)} is not rerouted. These are: {known or 'none'}")
        with crashes.fatal():
            reload.end_reroute(engine, link)
            self.changed()
        still_open = any(each.burst.closed_at is None for each in causes)
        yield self._paired | {"link": list(link), "burst_open": still_open}
