"""A peer's BGP: plays its routes to the router or the controller when it is told to."""

import asyncio
import logging
from collections import defaultdict
from multiprocessing.connection import Connection

from mininet.node import Node

from supercharger.bgp.base import Local, Remote
from supercharger.bgp.speaker import BuiltinSpeaker
from supercharger.model import (
    Attributes,
    BgpEvent,
    Prefix,
    SessionDown,
    SessionUp,
    Update,
    parse_address,
)
from supercharger_lab.addresses import Station
from supercharger_lab.processes import Processes
from supercharger_lab.tables import Feed

log = logging.getLogger(__name__)

_UPDATES_AT_ONCE = 100


class Player:
    def __init__(
        self, processes: Processes, node: Node, peer: Station, feed: Feed, remote: Remote
    ) -> None:
        def serve(lab: Connection) -> None:
            logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
            local = Local(feed.asn, parse_address(peer.address))
            asyncio.run(_Playing(feed, local, remote).serve(lab))

        self._commands = processes.fork(f"{peer.name}-player", node, serve)

    def play(self, before: Prefix | None = None) -> None:
        """Announce the routes that sort before that prefix, or all of them and then End-of-RIB."""
        self._commands.send(before)


class _Playing:
    def __init__(self, feed: Feed, local: Local, remote: Remote) -> None:
        self._address = local.address
        self._neighbour = remote.address
        self._speaker = BuiltinSpeaker(local, [remote], self._heard)
        self._held = feed.routes
        self._script: list[Update | None] = []
        """What every session is sent, from the start. None is End-of-RIB."""
        self._position = 0
        self._work = asyncio.Event()

    async def serve(self, lab: Connection) -> None:
        asyncio.get_running_loop().add_reader(lab.fileno(), lambda: self._release(lab.recv()))
        await asyncio.gather(self._speaker.run(), self._send())

    def _heard(self, event: BgpEvent) -> None:
        if isinstance(event, SessionUp):
            log.info("session up")
            self._position = 0
            self._work.set()
        elif isinstance(event, SessionDown):
            log.info("session down: %s", event.reason)

    def _release(self, before: Prefix | None) -> None:
        # As a router does, put prefixes with equal attributes in one UPDATE.
        groups: dict[Attributes, list[Prefix]] = defaultdict(list)
        later = {}
        for prefix, attributes in self._held.items():
            if before is None or prefix < before:
                groups[attributes].append(prefix)
            else:
                later[prefix] = attributes
        self._held = later
        for attributes, prefixes in groups.items():
            ours = attributes._replace(next_hop=self._address)
            self._script.append(Update(self._neighbour, ours, prefixes))
        if before is None:
            self._script.append(None)
        self._work.set()

    async def _send(self) -> None:
        while True:
            await self._work.wait()
            if self._speaker.ready(self._neighbour):
                batch = self._script[self._position : self._position + _UPDATES_AT_ONCE]
                self._position += len(batch)
                self._speaker.send([update for update in batch if update])
                if None in batch:
                    self._speaker.send_end_of_rib(self._neighbour)
                if not batch:
                    self._work.clear()
                await asyncio.sleep(0)
            else:
                await asyncio.sleep(0.01)
