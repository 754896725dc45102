"""The pair of controllers: heartbeats between them, and the standby's wait for its turn."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from supercharger.config.standby import Standby
from supercharger.core.engine import Engine
from supercharger.core.ha import standby_sync
from supercharger.core.ha.election import Election
from supercharger.errors import RunError
from supercharger.model.addresses import format_address
from supercharger.switch.standby import SwitchWatch

log = logging.getLogger("supercharger.standby")

VERSION = 1
BEATS_PER_TIMEOUT = 10
_CHECK_EVERY_S = 0.005


class Pair(asyncio.DatagramProtocol):
    """Heartbeats cross the segment, so that they stop when a controller loses its link too."""

    def __init__(self, engine: Engine, settings: Standby, changed: Callable[[], None]) -> None:
        self._engine = engine
        self._settings = settings
        self._changed = changed
        self._partner = format_address(settings.partner), settings.port
        self._election = Election(settings, engine.config.controller.address, time.monotonic())
        assert engine.takeover
        self._takeover, self._news = engine.takeover, engine.takeover.ha_peer
        self._heard: tuple[str, float] | None = None

    def partner(self) -> dict[str, object]:
        """The other controller, as its heartbeats show it."""
        role, at = self._heard or (None, None)
        silent_s = None if at is None else time.monotonic() - at
        return {
            "address": self._partner[0],
            "role": role,
            "alive": silent_s is not None and silent_s < self._election.timeout_s,
            "silent_s": None if silent_s is None else round(silent_s, 1),
        }

    async def beat(self) -> None:
        local = format_address(self._engine.config.controller.address), self._settings.port
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self, local
            )
        except OSError as error:
            raise RunError(f"standby.port: cannot use port {local[1]}: {error.strerror}") from None
        try:
            while True:
                for message in self._news.messages(time.monotonic()):
                    message |= {"version": VERSION, "role": self._engine.ha_role}
                    transport.sendto(json.dumps(message).encode(), self._partner)
                await asyncio.sleep(self._election.timeout_s / BEATS_PER_TIMEOUT)
        finally:
            transport.abort()

    def datagram_received(self, data: bytes, sender: tuple[str | Any, int]) -> None:
        if sender[:2] != self._partner:
            return
        engine, now = self._engine, time.monotonic()
        with suppress(ValueError, TypeError, KeyError, OverflowError, RecursionError):
            message = json.loads(data)
            self._election.heard(message["role"], now)
            self._heard = str(message["role"]), now
            engine.liveness.heard(now)
            self._news.hear(message, now)

    async def wait_for_turn(self, turn: asyncio.Event) -> None:
        """Follow the primary until it is time to take over, and then set `turn`."""
        switches = self._engine.config.switches
        watches = [SwitchWatch(switch, lambda: self._news.new_offers) for switch in switches]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(watch.run()) for watch in watches]
            log.info("taking over: %s", await self._follow(watches))
            for task in tasks:
                task.cancel()
        turn.set()

    async def _follow(self, watches: list[SwitchWatch]) -> str:
        engine = self._engine
        followed: list[object] = []
        readings = standby_sync.Readings()
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            now = time.monotonic()
            reached = [watch for watch in watches if watch.connected]
            reason = self._election.reason(
                vacant=bool(reached) and all(watch.vacant for watch in reached),
                abandoned=all(watch.had_primary for watch in reached),
                link_proven_at=engine.liveness.link_proven_at(now),
                now=now,
            )
            if reason and reached:
                return reason
            founds = [watch.found for watch in watches]
            latest: list[object] = [*founds, self._news.codes]
            if list(map(id, latest)) != list(map(id, followed)):
                followed = latest
                if found := readings.common(founds, self._news.dead):
                    self._takeover.follow(found, now)
                    self._changed()
