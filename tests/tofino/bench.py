"""The simulated router and peers round the real engine, and the real link to a stand-in Tofino."""

import asyncio
import copy
import functools
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest.mock import patch

from supercharger import config, pipelines
from supercharger.core.engine import engine_for
from supercharger.core.outputs import EchoOrder
from supercharger.daemon.links import link_to
from supercharger.model.events import EndOfRib
from supercharger.pipelines import tofino
from supercharger.switch import packets, primary
from supercharger.switch.primary import Mandate, SwitchLink
from tests.sim.network import Network, config_text
from tests.waiting import until

_read_p4info = functools.cache(pipelines.read_p4info)


def shipped(profile="router"):
    """The compiler's P4Info, in a copy that a test may change."""
    return copy.deepcopy(_read_p4info(tofino.shipped(profile)))


def make_build(folder, profile="router"):
    """A folder shaped as `make tofino` leaves it, with made-up bytes for what only a chip reads."""
    (folder / profile / tofino.PIPE).mkdir(parents=True)
    names = [table.preamble.name for table in shipped(profile).tables]
    for name, content in {
        tofino.P4INFO: tofino.shipped(profile).read_bytes(),
        tofino.BINARY: bytes(range(256)) * 100,
        tofino.CONTEXT: json.dumps({"tables": [{"name": n} for n in names]}).encode(),
        tofino.BFRT: json.dumps({"tables": [{"name": f"pipe.{n}"} for n in names]}).encode(),
    }.items():
        (folder / profile / name).write_bytes(content)
    return folder


def on_tofino(text, address="127.0.0.1:9559", switch="", **keys):
    """`text`, with a Tofino as its switch. `keys` are those of its `tofino` section."""
    lines = [f'grpc = "{address}"', 'target = "tofino"', "ports = [1, 11, 12, 13, 140]", switch]
    lines += [f"tofino.{key} = {json.dumps(value, default=str)}" for key, value in keys.items()]
    return text.replace('grpc = "127.0.0.1:9559"', "\n".join(lines), 1)


class Bench(Network):
    def __init__(self, stratum, tofino_keys, peers="ab", **keys):
        super().__init__(peers, start=False, **keys)
        text = on_tofino(config_text(peers, **keys), stratum.address, **tofino_keys)
        self.config = config.parse(text)
        self.stratum = stratum
        self.links = []

    def start_controller(self, sessions=True):
        """`controller` does."""

    def _write(self, index):
        return False

    def _carry_out(self, output):
        if isinstance(output, EchoOrder):
            return self.links[0].send(output)
        super()._carry_out(output)

    def _resolve(self, router, next_hop):
        self.switch = self.stratum.chip.entries()
        # The default route's tag leads to another switch.
        if all(next_hop != cache.misses.next_hop for cache in self.engine.caches.values()):
            super()._resolve(router, next_hop)

    def exit_for(self, address, router="edge"):
        self.switch = self.stratum.chip.entries()
        return super().exit_for(address, router)

    @asynccontextmanager
    async def controller(self, audit_s=60):
        """A controller that knows nothing yet, until the block ends."""
        self.engine = engine = engine_for(self.config, self.now)
        miss_switches = [c.miss_switch for c in engine.caches.values() if c.miss_switch]
        self.links = [link_to(engine, 0, lambda: None)]
        self.links += [SwitchLink(each.settings, each, 0, lambda: None) for each in miss_switches]
        self.links[0].mandate = Mandate(self.config.controller.address, audit_s=audit_s)
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now)
        with (
            patch.object(primary, "time", clock),
            patch.object(packets, "time", clock),
            patch("supercharger.daemon.links.time", clock),
        ):
            self._tasks = [asyncio.create_task(each.run()) for each in self.links]
            try:
                await self.wait(lambda: all(each.reconciler.connected for each in self.links))
                await self.spend(0.6)
                yield self
            finally:
                for task in self._tasks:
                    task.cancel()
                await asyncio.gather(*self._tasks, return_exceptions=True)
        await until(lambda: not self.stratum._primary())

    async def wait(self, condition):
        def turn():
            for task in self._tasks:
                if task.done():
                    task.result()
            self.settle()
            for each in self.links:
                each.flush()
            return condition()

        await until(turn, every_s=0.002)

    async def written(self):
        reconcilers = [each.reconciler for each in self.links]
        await self.wait(lambda: not self.engine.segment.rounds.awaited)
        await self.wait(lambda: all(m.pending == len(m.refused) for m in reconcilers))

    async def spend(self, seconds, step=0.25):
        end = self.now + seconds
        while self.now < end:
            self.engine.tick(self.now)
            await self.written()
            self.now += step

    async def learn(self, *prefixes, peers="ab", **attributes):
        """Every session comes up, and these peers announce these prefixes."""
        for neighbour in self.config.neighbours:
            self.connect(neighbour.name, complete=False)
        for name in peers:
            self.announce(name, *prefixes, settle=False, **attributes)
        for neighbour in self.config.neighbours:
            self.event(EndOfRib(neighbour.address))
        await self.spend(0.5)
