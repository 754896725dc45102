"""The engine on live edges."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from supercharger.bfd.monitor import BfdMonitor
from supercharger.bgp.interface import Local
from supercharger.bmp.station import Station
from supercharger.config import Bfd, Config
from supercharger.config.beside import BesideConfig
from supercharger.control import Answer
from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest, EchoOrder, Notice, Reconnect
from supercharger.daemon import control_server, crashes
from supercharger.daemon.cache.service import Caching
from supercharger.daemon.commands import Commands
from supercharger.daemon.ha import Pair
from supercharger.daemon.links import link_to
from supercharger.daemon.metrics import Metrics
from supercharger.daemon.recorder import Recorder
from supercharger.daemon.speakers import Speakers
from supercharger.errors import RunError
from supercharger.model.addresses import Address, family_of, format_address
from supercharger.model.events import BfdEvent, BgpEvent, BmpEvent, LinkState, VrpsChanged
from supercharger.rpki.feed import RpkiFeed
from supercharger.switch.client import Displaced
from supercharger.switch.gnmi import LinkStateWatch
from supercharger.switch.primary import Mandate

log = logging.getLogger("supercharger.daemon")

TICK_S = 0.05
SLICE = 200
"""Prefixes in one turn of bulk work: a millisecond or two."""

MAX_PAUSE_FOR_FAILOVER_S = 0.05


class _Edge(Protocol):
    async def run(self) -> None: ...


class Daemon:
    def __init__(self, config: Config, path: Path) -> None:
        self.engine = engine_for(config, time.monotonic())
        self._work_due = asyncio.Event()
        self.links = [link_to(self.engine, i, self._changed) for i in range(len(config.switches))]
        self._recorder = Recorder(config.recording, self.engine) if config.recording else None
        self.metrics = Metrics(self.engine, self.links, self._recorder)
        self.caching = Caching(self.engine, self.links, self._changed)
        self.metrics.watch_caches(self.caching.collector, self.caching.miss_links)
        self._rpki = RpkiFeed(config.rpki, self._on_vrps, self._failing_over)
        self.metrics.watch_rpki(self._rpki)
        self._pair = Pair(self.engine, config.standby, self._changed) if config.standby else None
        self._speakers = Speakers(
            config,
            lambda: self.engine.site.forwarding_preserved,
            self._failing_over,
            self._on_bgp,
        )
        self.station = self._bmp_station(config) if isinstance(config, BesideConfig) else None
        self.commands = Commands(self.engine, self.links, self._speakers, path, self._configured)
        self.commands.station, self.commands.pair = self.station, self._pair
        self.commands.operations.changed = self._changed
        pause_s = max(neighbour.graceful_restart_s for neighbour in config.neighbours)
        self._bfd = BfdMonitor(
            config.controller.address,
            _bfd_sessions(config),
            self._on_bfd,
            pause_s=pause_s,
            address6=config.controller.address6,
        )

    def _bmp_station(self, config: BesideConfig) -> Station | None:
        own, router = config.controller, config.router
        local = Local(own.asn, own.address, own.bmp_port, busy=self._failing_over)
        role = self.engine.beside
        if role is None or router.routes_from != "bmp":
            return None
        return Station(local, router.addresses.values(), self._on_bmp, role.needs_bmp_routes)

    def _configured(self, config: Config) -> None:
        self._speakers.configure(config)
        self._rpki.configure(config.rpki)
        self._bfd.set_sessions(_bfd_sessions(config))
        self._changed()

    async def run(self) -> None:
        """Serve until cancelled, or until another controller displaces this one."""
        config = self.engine.config
        for address in config.controller.addresses.values():
            _check_address(
                address, "address6" if address == config.controller.address6 else "address"
            )
        commands = self.commands.by_name | {"rpki": self._show_rpki, "cache": self.caching.cache}
        tick_s = (
            min(TICK_S, config.timers.link_probe_ms / 1000) if self.engine.switch_pair else TICK_S
        )
        path = Path(config.controller.control_socket)
        async with control_server.serving(path, commands), asyncio.TaskGroup() as tasks:
            tasks.create_task(crashes.watch())
            asyncio.get_running_loop().add_signal_handler(
                signal.SIGHUP,
                lambda: tasks.create_task(self.commands.operations.reload_on_signal()),
            )
            turn = None
            if self._pair:
                turn = asyncio.Event()
                tasks.create_task(self._pair.beat())
                tasks.create_task(self._pair.wait_for_turn(turn))
            for link in *self.links, *self.caching.miss_links.values():
                link.mandate = Mandate(config.controller.identifier, turn, config.timers.audit_s)
            edges: list[_Edge | None] = [*self.links, *self._speakers.by_name.values(), self._bfd]
            for index, switch in enumerate(config.switches):
                if switch.link_state:
                    edges.append(LinkStateWatch(switch, index, self._on_link_state))
            for edge in (
                *edges,
                self.station,
                self._rpki,
                self.caching,
                self.metrics,
                self._recorder,
            ):
                if edge:
                    tasks.create_task(edge.run())
            tasks.create_task(self._work())
            while True:
                self.engine.tick(time.monotonic())
                self._changed()
                await asyncio.sleep(tick_s)

    def _on_bgp(self, event: BgpEvent) -> None:
        self.engine.bgp(event, time.monotonic())
        if self._recorder:
            self._recorder.record(event)
        self._changed()

    def _on_bmp(self, event: BmpEvent) -> None:
        self.engine.bmp(event, time.monotonic())
        self._changed()

    def _on_vrps(self, event: VrpsChanged) -> None:
        self.engine.rpki(event)
        self._changed()

    async def _show_rpki(self, request: control_server.Request) -> AsyncIterator[Answer]:
        yield dict(self._rpki.status)

    def _on_bfd(self, event: BfdEvent) -> None:
        self.engine.bfd(event, time.monotonic())
        self._changed()

    def _on_link_state(self, event: LinkState) -> None:
        self.engine.link_state(event, time.monotonic())
        self._changed()

    def _changed(self) -> None:
        self._carry_out()
        self._work_due.set()

    def _carry_out(self) -> None:
        for link in self.links:
            link.flush()
        self.caching.flush()
        for_bgp = []
        for output in self.engine.outbox.take():
            match output:
                case ArpRequest() | EchoOrder():
                    for link in self.links:
                        link.send(output)
                case Reconnect(router):
                    if self.station:
                        self.station.reset(router, "its routes are needed again")
                case Notice(level, text):
                    getattr(log, level)("%s", text)
                case _:
                    for_bgp.append(output)
        if for_bgp:
            self._speakers.carry_out(for_bgp)

    async def _work(self) -> None:
        while True:
            await self._work_due.wait()
            self._work_due.clear()
            worked = True
            while worked:
                while self._failing_over() or time.monotonic() < self.engine.swift.hold_bulk_until:
                    await asyncio.sleep(0.001)
                worked = self.engine.work(SLICE, time.monotonic(), self._speakers.ready)
                self._carry_out()
                await asyncio.sleep(0)

    def _failing_over(self) -> bool:
        """Input and bulk work wait for an urgent write. Each turn that they take on the loop
        delays the write and its reply, and on a small machine the switch needs the processor."""
        since = time.monotonic() - MAX_PAUSE_FOR_FAILOVER_S
        return any(link.urgent_under_way and link.urgent_since > since for link in self.links)


def _bfd_sessions(config: Config) -> dict[Address, Bfd]:
    return {address: n.bfd for n in config.neighbours if n.bfd for address in n.bgp_sessions}


def _check_address(address: Address, key: str) -> None:
    with socket.socket(family_of(address).socket_family, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((format_address(address), 0))
        except OSError:
            raise RunError(
                f"controller.{key}: no interface of this machine has {format_address(address)}.\n"
                "Give it to the interface by which the router reaches the controller."
            ) from None


async def _keep_running(config: Config, path: Path) -> None:
    while True:
        daemon = Daemon(config, path)
        try:
            await daemon.run()
        except* Displaced:
            # What we knew of the switch is out of date, so begin again as any controller does.
            log.warning("another controller has taken the switch; starting afresh")
        config = daemon.engine.config
        del daemon
        gc.collect()


async def _serve(config: Config, path: Path) -> None:
    task = asyncio.create_task(_keep_running(config, path))
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with suppress(asyncio.CancelledError):
        await task


def run(config: Config, path: Path) -> None:
    """Run the controller until SIGINT or SIGTERM. The switch keeps its entries."""
    # gRPC's thread needs the interpreter to hand over each reply, by default after 5 ms.
    sys.setswitchinterval(0.0005)
    # Young objects are collected as usual. A full collection would walk every route, and routes
    # need none: they are freed by their reference counts.
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 2**31 - 1)
    try:
        asyncio.run(_serve(config, path))
    except* RunError as errors:
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None
