"""A peer's BGP: plays its routes to the router or the controller when it is told to."""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from multiprocessing.connection import Connection
from typing import NamedTuple

from mininet.node import Node

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    family_of,
    format_address,
    is_ipv6,
    of_family,
    parse_address,
    prefix_family,
)
from supercharger.model.events import BgpEvent, SessionDown, SessionUp, Update
from supercharger.model.routes import Attributes
from supercharger_lab.addresses import Families, Station
from supercharger_lab.infra.processes import Processes
from supercharger_lab.inputs.tables import Feed
from supercharger_lab.nodes import blackhole

log = logging.getLogger("supercharger_lab.players")

_UPDATES_AT_ONCE = 100
_WITHDRAWALS_A_WRITE = 8000
"""Enough that the peer's share of a busy core does not set the pace, and soon encoded."""
_FULL_UPDATE = 1000
"""The first write has no more: a router sends its first UPDATE as soon as that is full."""
_PACED_WRITES_A_SECOND = 200


class _Loss(NamedTuple):
    prefixes: Sequence[Prefix]
    rate: int | None


class _Return(NamedTuple):
    prefixes: Sequence[Prefix]


class _Single(NamedTuple):
    prefix: Prefix
    attributes: Attributes | None


def remotes_for(stations: Iterable[Station], asn: int, families: Families) -> list[Remote]:
    return [Remote(parse_address(each.address_in(f)), asn) for each in stations for f in families]


class Player:
    def __init__(
        self, processes: Processes, node: Node, peer: Station, feed: Feed, *remotes: Remote
    ) -> None:
        def serve(lab: Connection) -> None:
            logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
            has_ipv6 = any(is_ipv6(remote.address) for remote in remotes)
            address6 = parse_address(peer.address_in(Family.IPV6)) if has_ipv6 else None
            local = Local(feed.asn, parse_address(peer.address), address6=address6)
            asyncio.run(_Playing(feed, local, remotes).serve(lab))

        self._processes = processes
        self._commands = processes.fork(f"{peer.name}-player", node, serve)

    def play(self, before: Prefix | None = None) -> None:
        """Announce the routes that sort before that prefix, or all of them and then End-of-RIB."""
        self._commands.send(before)

    def lose(self, prefixes: Sequence[Prefix], rate: int | None = None) -> int:
        """Turn the peer's blackhole on, and at that moment begin to withdraw these, in this order.

        Returns that moment, in nanoseconds.
        """
        self._commands.send(_Loss(prefixes, rate))
        return int(self._processes.receive("the first withdrawal", self._commands))

    def regain(self, prefixes: Sequence[Prefix]) -> None:
        """Undo `lose`."""
        self._commands.send(_Return(prefixes))

    def update(self, prefix: Prefix, attributes: Attributes | None) -> int:
        """Announce or withdraw one route, in this session only. Returns when, in nanoseconds."""
        self._commands.send(_Single(prefix, attributes))
        return int(self._processes.receive("an update", self._commands))


class _Playing:
    def __init__(self, feed: Feed, local: Local, remotes: Sequence[Remote]) -> None:
        self._addresses = {family_of(each.address): local.facing(each.address) for each in remotes}
        self._speaker = BuiltinSpeaker(local, remotes, self._heard)
        self._routes = feed.routes
        self._held: Iterable[Prefix] = feed.routes
        self._announced: dict[Prefix, None] = {}
        """What a new session is sent. It hears nothing of what was withdrawn before it."""
        self._complete = False
        self._unsent: dict[Address, deque[Update | None]] = {}
        """For each session that is up. None is End-of-RIB."""
        self._work = {remote.address: asyncio.Event() for remote in remotes}

    async def serve(self, lab: Connection) -> None:
        await asyncio.gather(self._speaker.run(), self._obey(lab), *map(self._send, self._work))

    async def _obey(self, lab: Connection) -> None:
        commands: asyncio.Queue[_Loss | _Return | _Single | Prefix | None] = asyncio.Queue()
        asyncio.get_running_loop().add_reader(lab.fileno(), lambda: commands.put_nowait(lab.recv()))
        while True:
            command = await commands.get()
            if isinstance(command, _Loss):
                await self._withdraw(command, lab.send)
            elif isinstance(command, _Return):
                self._blackhole(on=False)
                self._announce(command.prefixes)
            elif isinstance(command, _Single):
                lab.send(self._update(*command))
            else:
                self._release(command)

    def _blackhole(self, *, on: bool) -> None:
        for family in self._addresses:
            blackhole.switch(family, on=on)

    def _update(self, prefix: Prefix, attributes: Attributes | None) -> int:
        family = prefix_family(prefix)
        sessions = [each for each in self._work if family_of(each) is family]
        if attributes:
            update = Update(0, attributes._replace(next_hop=self._addresses[family]), [prefix])
        else:
            update = Update(0, None, (), [prefix])
        began = time.time_ns()
        self._speaker.send([update._replace(neighbour=each) for each in sessions])
        return began

    async def _withdraw(self, loss: _Loss, tell: Callable[[int], None]) -> None:
        prefixes, rate = loss
        size = _WITHDRAWALS_A_WRITE
        if rate:
            size = max(1, min(size, rate // _PACED_WRITES_A_SECOND))
        began = time.time_ns()
        self._blackhole(on=True)
        tell(began)
        starts = [0, *range(min(size, _FULL_UPDATE), len(prefixes), size), len(prefixes)]
        for start, end in pairwise(starts):
            if rate:
                await asyncio.sleep(began / 1e9 + start / rate - time.time())
            withdrawn = prefixes[start:end]
            for prefix in withdrawn:
                self._announced.pop(prefix, None)
            for family in self._addresses:
                if own := of_family(withdrawn, family):
                    self._queue(family, [Update(0, None, (), own)])
            # Each goes out before the next is made.
            await asyncio.sleep(0)

    def _heard(self, event: BgpEvent) -> None:
        if isinstance(event, SessionUp):
            log.info("session with %s up", format_address(event.neighbour))
            table = self._updates(family_of(event.neighbour), self._announced)
            self._unsent[event.neighbour] = deque([*table, None] if self._complete else table)
            self._work[event.neighbour].set()
        elif isinstance(event, SessionDown):
            log.info("session with %s down: %s", format_address(event.neighbour), event.reason)
            self._unsent.pop(event.neighbour, None)

    def _release(self, before: Prefix | None) -> None:
        held = self._held
        self._announce([prefix for prefix in held if before is None or prefix < before])
        self._held = [prefix for prefix in held if before is not None and prefix >= before]
        if before is None:
            self._complete = True
            for family in self._addresses:
                self._queue(family, [None])

    def _announce(self, announced: Sequence[Prefix]) -> None:
        self._announced.update(dict.fromkeys(announced))
        for family in self._addresses:
            self._queue(family, list(self._updates(family, announced)))

    def _updates(self, family: Family, announced: Iterable[Prefix]) -> Iterator[Update]:
        # As a router does, put prefixes with equal attributes in one UPDATE.
        groups: dict[Attributes, list[Prefix]] = defaultdict(list)
        for prefix in of_family(announced, family):
            groups[self._routes[prefix]].append(prefix)
        for attributes, prefixes in groups.items():
            yield Update(0, attributes._replace(next_hop=self._addresses[family]), prefixes)

    def _queue(self, family: Family, updates: Sequence[Update | None]) -> None:
        for neighbour, unsent in self._unsent.items():
            if family_of(neighbour) is family:
                unsent.extend(updates)
                self._work[neighbour].set()

    async def _send(self, neighbour: Address) -> None:
        while True:
            await self._work[neighbour].wait()
            if not (unsent := self._unsent.get(neighbour)):
                self._work[neighbour].clear()
            elif self._speaker.ready(neighbour):
                batch = [unsent.popleft() for _ in range(min(len(unsent), _UPDATES_AT_ONCE))]
                self._speaker.send([each._replace(neighbour=neighbour) for each in batch if each])
                if None in batch:
                    self._speaker.send_end_of_rib(neighbour)
                await asyncio.sleep(0)
            else:
                await asyncio.sleep(0.01)
