"""The pair of controllers: heartbeats between them, and the standby's wait for its turn."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from supercharger.config.standby import Standby
from supercharger.core import following
from supercharger.core.engine import Engine
from supercharger.core.succession import Succession
from supercharger.errors import RunError
from supercharger.model import format_address
from supercharger.switch.watch import SwitchWatch

log = logging.getLogger(__name__)

VERSION = 1
BEATS_PER_TIMEOUT = 10
NEWS_EVERY_S = 1.0
_CHECK_EVERY_S = 0.005
_ADDRESSES_A_DATAGRAM = 100


class Pair(asyncio.DatagramProtocol):
    """Heartbeats cross the segment, so that they stop when a controller loses its link too."""

    def __init__(self, engine: Engine, settings: Standby, changed: Callable[[], None]) -> None:
        self._engine = engine
        self._settings = settings
        self._changed = changed
        self._partner = format_address(settings.partner), settings.port
        self._succession = Succession(settings, engine.config.controller.address, time.monotonic())
        self._codes: dict[tuple[int, int], int] | None = None
        self._dead: set[int] = set()

    async def beat(self) -> None:
        local = format_address(self._engine.config.controller.address), self._settings.port
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self, local
            )
        except OSError as error:
            raise RunError(f"standby.port: cannot use port {local[1]}: {error.strerror}") from None
        news_at = 0.0
        try:
            while True:
                messages: list[dict[str, Any]] = [
                    {"old_routes": self._engine.takeover.keeps_old_routes}
                ]
                if (now := time.monotonic()) >= news_at:
                    news_at = now + NEWS_EVERY_S
                    messages += self._news()
                for message in messages:
                    message |= {"version": VERSION, "role": self._engine.role}
                    transport.sendto(json.dumps(message).encode(), self._partner)
                await asyncio.sleep(self._succession.timeout_s / BEATS_PER_TIMEOUT)
        finally:
            transport.abort()

    def _news(self) -> Iterator[dict[str, Any]]:
        """What the switch cannot tell the other one."""
        engine = self._engine
        if not engine.tables.following:
            yield {"dead": engine.tables.dead}
            for tags in engine.tags:
                yield {"router": tags.number, "fading": tags.fading(time.monotonic())}
            yield {"codes": [[*link, code.prefixes] for link, code in engine.codes.active.items()]}
            return
        for tags in engine.tags:
            used = [tag.address for tag in tags.by_mac.values() if tag.routes]
            for start in range(0, len(used), _ADDRESSES_A_DATAGRAM):
                yield {"router": tags.number, "using": used[start : start + _ADDRESSES_A_DATAGRAM]}

    def datagram_received(self, data: bytes, sender: tuple[str | Any, int]) -> None:
        if sender != self._partner:
            return
        engine, now = self._engine, time.monotonic()
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            message = json.loads(data)
            self._succession.heard(message["role"], now)
            engine.liveness.heard(now)
            if message.get("old_routes"):
                engine.takeover.partner_keeps_old_routes(now)
            if "dead" in message:
                self._dead = set(message["dead"])
            if "codes" in message:
                self._codes = {(int(a), int(b)): int(count) for a, b, count in message["codes"]}
            for tags in engine.tags if "fading" in message else ():
                if tags.number == message["router"]:
                    tags.shunned = set(message["fading"])
            for tags in engine.tags if "using" in message else ():
                if tags.number == message["router"]:
                    tags.keep(set(message["using"]), now)

    async def wait_for_turn(self) -> None:
        """Follow the primary until it is time to take over."""
        watches = [SwitchWatch(settings) for settings in self._engine.config.switches]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(watch.run()) for watch in watches]
            log.info("taking over: %s", await self._follow(watches))
            for task in tasks:
                task.cancel()

    async def _follow(self, watches: list[SwitchWatch]) -> str:
        engine = self._engine
        followed: list[object] = []
        readings = following.Readings()
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            now = time.monotonic()
            reached = [watch for watch in watches if watch.connected]
            reason = self._succession.reason(
                vacant=bool(reached) and all(watch.vacant for watch in reached),
                abandoned=all(watch.had_primary for watch in reached),
                link_proven_at=engine.liveness.link_proven_at(now),
                now=now,
            )
            if reason and reached:
                return reason
            founds = [watch.found for watch in watches]
            latest: list[object] = [*founds, self._codes]
            if list(map(id, latest)) != list(map(id, followed)):
                followed = latest
                if found := readings.common(founds, self._dead):
                    engine.takeover.follow(found, self._codes, now)
                    self._changed()
