"""A standby's connection to a switch: it reads, and notices when the primary leaves."""

import asyncio
import logging
import time
from collections.abc import Callable

from supercharger import config
from supercharger.core.dataplane.reconciler import Entries
from supercharger.core.ha.standby_sync import FOLLOWED
from supercharger.errors import InputError
from supercharger.switch import targets
from supercharger.switch.client import FAULTS, Client
from supercharger.switch.codec import Codec

log = logging.getLogger("supercharger.switch.watch")

READ_EVERY_S = 1.0
STRATUM_GAPS_S = 10, 300
"""Stratum takes no write during a read. So it is read this often with news, and without."""

RECONNECT_AFTER_S = 0.25


class SwitchWatch:
    def __init__(self, settings: config.Switch, news: Callable[[], object] = lambda: None) -> None:
        """What `news` returns changes when the primary has made a tag."""
        self._settings, self._news = settings, news
        self.connected = False
        self.vacant = False
        self.had_primary = False
        self.found: Entries | None = None

    async def run(self) -> None:
        while True:
            try:
                await self._watch(Client(self._settings))
            except* (*FAULTS, InputError) as errors:
                if self.connected:
                    log.warning("switch %s: %s", self._settings.grpc, errors.exceptions[0])
            self.connected = self.vacant = self.had_primary = False
            self.found = None
            await asyncio.sleep(RECONNECT_AFTER_S)

    async def _watch(self, client: Client) -> None:
        try:
            primary = await client.look_on()
            self.connected = True
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._read(client))
                while True:
                    self.vacant = primary is None
                    self.had_primary |= primary is not None
                    primary = await client.next_primary()
        finally:
            await client.close()

    async def _read(self, client: Client) -> None:
        while True:
            news, read_at = self._news(), time.monotonic()
            # The primary may be of another release, with a pipeline of its own.
            loaded = await client.loaded_pipeline()
            codec = loaded and Codec(loaded.p4info)
            self.found = await client.read_entries(codec, FOLLOWED) if codec else None
            await asyncio.sleep(READ_EVERY_S)
            # Without a pipeline there was nothing to read, and so no write to hold up.
            while codec and targets.on_stratum(self._settings):
                if time.monotonic() - read_at >= STRATUM_GAPS_S[self._news() == news]:
                    break
                await asyncio.sleep(READ_EVERY_S)
