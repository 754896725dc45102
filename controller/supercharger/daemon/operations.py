"""The control socket's commands that change something: reload and drain."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from supercharger.checks import preflight
from supercharger.config import Config
from supercharger.control import Answer
from supercharger.core import reload as reconfigure
from supercharger.core.engine import Engine
from supercharger.daemon import crashes
from supercharger.daemon.commands import Request
from supercharger.daemon.control_server import Command
from supercharger.errors import InputError

log = logging.getLogger("supercharger.operations")


class Operations:
    def __init__(self, engine: Engine, path: Path, configured: Callable[[Config], None]) -> None:
        """`configured` passes a config that the engine has taken on to the edges."""
        self._engine = engine
        self._path = path
        self._configured = configured
        self._one_at_a_time = asyncio.Lock()

    @property
    def commands(self) -> dict[str, Command]:
        return {"reload": self.reload, "drain": self.drain}

    async def reload(self, request: Request) -> AsyncIterator[Answer]:
        async with self._one_at_a_time:
            # Checking a long ACL takes a while, and a failover must not wait for it.
            config, warnings = await asyncio.to_thread(preflight.load, self._path)
            with crashes.fatal():
                changes = reconfigure.apply(self._engine, config, str(self._path), time.monotonic())
                self._configured(config)
        for warning in warnings:
            log.warning("%s", warning)
        log.info("reloaded: %s", "; ".join(changes) or "nothing has changed")
        yield {"changes": changes, "warnings": warnings}

    async def reload_on_signal(self) -> None:
        try:
            async for _ in self.reload({}):
                pass
        except InputError as error:
            log.error("not reloaded, and nothing has changed: %s", error)

    async def drain(self, request: Request) -> AsyncIterator[Answer]:
        draining = not request.get("undo")
        with crashes.fatal():
            if request.get("peer") is None:
                self._engine.role.drain(draining)
            else:
                reconfigure.drain_peer(
                    self._engine, str(request["peer"]), draining, time.monotonic()
                )
        yield {
            "drained": draining,
            "has_partner": self._engine.config.standby is not None,
            # A route server has no prefixes of its own to mark with GRACEFUL_SHUTDOWN.
            "peer_is_told": self._engine.config.role != "exchange",
        }
