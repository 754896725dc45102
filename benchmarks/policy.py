"""What the preset and the RPKI add to loading a table, and how soon a changed ROA takes effect.

Two peers send a generated table. The load is from their UPDATEs' bytes to those for the router, on
one event loop as in the daemon, with a switch that takes every write. The VRPs come by RTR over
loopback. Each run has a process of its own. The exit status is 1 if a target is missed.
"""

import argparse
import asyncio
import multiprocessing
import pickle
import random
import resource
import statistics
import struct
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.turns import no_full_collections
from supercharger.bgp.wire.messages import HEADER_SIZE
from supercharger.bgp.wire.updates import UpdateDecoder, UpdateEncoder
from supercharger.config.policy import RpkiConfig
from supercharger.daemon.main import SLICE
from supercharger.model.addresses import Prefix, end_of, format_prefix, make_prefix, prefix_length
from supercharger.model.events import EndOfRib, Update, VrpsChanged
from supercharger.model.routes import AsPath, Attributes
from supercharger.model.vrps import Vrp
from supercharger.rpki import rtr
from supercharger.rpki.feed import RpkiFeed
from supercharger_lab.inputs import generated
from tests.sim.network import ADDRESSES, Network

MORE_TIME, MORE_MB, ROA_S, STALL_MS = 0.3, 150, 1.0, 50
"""A failover waits for the turn of the loop that is under way, and so for the longest at worst."""

ROAS = 5
_WRONG_ORIGINS = 0.005
_PRIVATE, _PUBLIC = 4_200_000_000, 200_000


class Input(NamedTuple):
    updates: dict[str, list[bytes]]
    vrps: bytes
    changes: list[tuple[Vrp, Prefix]]
    """A new VRP, and a prefix that it makes invalid."""


def _public(path: AsPath) -> AsPath:
    """The generator's private AS numbers would all be refused."""
    return tuple(
        a - _PRIVATE + _PUBLIC if isinstance(a, int) and a >= _PRIVATE else a for a in path
    )


def _sign(origins: dict[Prefix, Any], count: int) -> Iterator[Vrp]:
    """Who signs a prefix signs those inside it too, and a few get the origin wrong."""
    rng, signed_until, made = random.Random(0), 0, 0
    for done, (prefix, origin) in enumerate(sorted(origins.items())):
        if prefix < signed_until or made * len(origins) < count * done:
            made, signed_until = made + 1, max(signed_until, end_of(prefix))
            yield Vrp(prefix, prefix_length(prefix), origin + (rng.random() < _WRONG_ORIGINS))


def prepare(prefixes: int, count: int, path: Path) -> None:
    table, updates, origins = generated.generate(prefixes), {}, {}
    for name, feed in ("a", table.preferred), ("b", table.backup):
        alike = defaultdict(list)
        for prefix, attributes in feed.routes.items():
            alike[attributes.as_path].append(prefix)
        encoder, peer, bodies = UpdateEncoder(), ADDRESSES[name], []
        for as_path, some in alike.items():
            attributes = Attributes(peer, _public(as_path))
            bodies += [m[HEADER_SIZE:] for m in encoder.encode(Update(peer, attributes, some))[0]]
            origins.update(dict.fromkeys(some, attributes.as_path[-1]))
        updates[name] = bodies
    vrps = list(_sign(origins, count))
    unsigned = sorted(origins.keys() - {vrp.prefix for vrp in vrps})
    victims = unsigned[:: len(unsigned) // ROAS][:ROAS]
    # With a host route in the table, the last spans so much that the table is scanned for it.
    host = Update(ADDRESSES["a"], Attributes(ADDRESSES["a"], (64500,)), [make_prefix(1 << 24, 32)])
    updates["a"] += [message[HEADER_SIZE:] for message in UpdateEncoder().encode(host)[0]]
    lengths = 24, 24, 20, 16, 11
    changes = [
        (Vrp(make_prefix(victim >> 8, min(length, prefix_length(victim))), 24, 1), victim)
        for victim, length in zip(victims, lengths, strict=True)
    ]
    path.write_bytes(pickle.dumps(Input(updates, b"".join(map(rtr.announcement, vrps)), changes)))


class Controller(Network):
    def __init__(self, preset: bool) -> None:
        self.encoder, self.withdrawn, self.sent = UpdateEncoder(), set[Prefix](), 0
        super().__init__("ab", start=False, extra='[policy]\npreset = "standard"' * preset)  # type: ignore[no-untyped-call]

    def deliver(self, update: Update) -> None:
        self.encoder.encode(update)
        self.withdrawn.update(update.withdrawn)
        self.sent += len(update.announced)

    def load(self: Any, updates: dict[str, list[bytes]]) -> None:
        self.connect("edge")
        for name in updates:
            self.connect(name, complete=False)
        for name, bodies in updates.items():
            decoder = UpdateDecoder(ADDRESSES[name])
            for body in bodies:
                for event in decoder.decode(body):
                    self.engine.bgp(event, self.now)
            self.event(EndOfRib(ADDRESSES[name]), settle=False)
        self.run(2)


class Validator:
    def __init__(self, vrps: bytes) -> None:
        self._news, self._serial = vrps, 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        while await reader.read(12):
            writer.write(rtr.pdu(rtr.CACHE_RESPONSE))
            for start in range(0, len(self._news), 1 << 16):
                writer.write(self._news[start : start + (1 << 16)])
                await writer.drain()
            timers = struct.pack("!4I", self._serial, 3600, 600, 7200)
            writer.write(rtr.pdu(rtr.END_OF_DATA, body=timers))

    def add(self, vrp: Vrp) -> None:
        self._news, self._serial = rtr.announcement(vrp), self._serial + 1
        self._writer.write(rtr.pdu(rtr.SERIAL_NOTIFY, body=self._serial.to_bytes(4)))


async def _work_until(controller: Any, done: Callable[[], bool]) -> tuple[float, float]:
    """The seconds that it took, and the milliseconds of processor time in the longest turn."""
    began, longest = time.monotonic(), 0.0
    while not done():
        before = time.thread_time()
        controller.engine.work(SLICE, controller.now, lambda _: True)
        for output in controller.engine.outbox.take():
            if isinstance(output, Update):
                controller.deliver(output)
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - before)
    return time.monotonic() - began, longest * 1000


async def _measure(given: Input, preset: bool) -> dict[str, Any]:
    controller, validator = Controller(preset), Validator(given.vrps)
    engine, found = controller.engine, dict[str, Any]()
    if preset:
        server = await asyncio.start_server(validator.serve, "127.0.0.1")
        config = RpkiConfig.model_construct(validators=[server.sockets[0].getsockname()])
        feed = RpkiFeed(config, engine.rpki)
        task = asyncio.create_task(feed.run())
        found["vrps"] = await _work_until(controller, lambda: feed.status["up"])
        found["count"] = feed.status["vrps"]
    began = time.process_time()
    controller.load(given.updates)
    found["load_s"] = time.process_time() - began
    found["mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    found["sent"], found["rejected"] = (
        controller.sent,
        len(engine.site.import_policy.rejected.table),
    )
    if preset:
        found["roas"] = []
        for vrp, victim in given.changes:
            await asyncio.sleep(0.1)
            validator.add(vrp)

            def in_effect(victim: Prefix = victim) -> bool:
                out = engine.role.routers[ADDRESSES["edge"]]
                return victim in controller.withdrawn and not (engine.pending or out.pending)

            found["roas"].append((vrp.prefix, *await _work_until(controller, in_effect)))
        engine.rpki(VrpsChanged(engine.site.import_policy.vrps))
        found["sweep"] = await _work_until(controller, lambda: not engine.pending)
        task.cancel()
        await asyncio.sleep(0.1)
    return found


def measure(path: Path, preset: bool) -> dict[str, Any]:
    no_full_collections()
    return asyncio.run(_measure(pickle.loads(path.read_bytes()), preset))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefixes", type=int, default=1_000_000)
    parser.add_argument("--vrps", type=int, help="default: half as many")
    parser.add_argument("--runs", type=int, default=3, help="of each kind; the median counts")
    arguments = parser.parse_args()
    vrps = arguments.vrps or arguments.prefixes // 2
    if not 0 < vrps <= 0.9 * arguments.prefixes or arguments.prefixes < 1000:
        parser.error("give at least 1,000 prefixes, and at most nine VRPs for ten of them")
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        path = Path(folder, "input")
        pool.apply(prepare, (arguments.prefixes, vrps, path))
        runs = [pool.apply(measure, (path, bool(n % 2))) for n in range(2 * arguments.runs)]
    plain, preset = (
        {key: statistics.median(run[key] for run in kind) for key in ("load_s", "mb", "sent")}
        for kind in (runs[::2], runs[1::2])
    )
    last = runs[-1]
    for name, run in ("no policy", plain), ("the preset", preset):
        print(f"{name}: {run['load_s']:.2f} s, {run['mb']:.0f} MB, {run['sent']:,.0f} sent")
    print(f"{last['rejected']:,} prefixes are rejected")
    events = [(f"{last['count']:,} VRPs by RTR", *last["vrps"])]
    events += [(f"a ROA for {format_prefix(prefix)}", *rest) for prefix, *rest in last["roas"]]
    events += [("every route judged again", *last["sweep"])]
    for name, seconds, turn_ms in events:
        print(f"{name}: {seconds:.3f} s, in turns of at most {turn_ms:.1f} ms")
    targets: list[tuple[str, Any, float, str]] = [
        ("more time", preset["load_s"] / plain["load_s"] * 100 - 100, MORE_TIME * 100, "%"),
        ("more memory", preset["mb"] - plain["mb"], MORE_MB, "MB"),
        ("a changed ROA", max(seconds for _, seconds, _ in last["roas"]), ROA_S, "s"),
        ("the longest turn", max(turn_ms for *_, turn_ms in events), STALL_MS, "ms"),
    ]
    for name, figure, most, unit in targets:
        print(f"{name}: {figure:.2f} {unit}, of {most:g}: {'met' if figure <= most else 'MISSED'}")
    return 0 if all(figure <= most for _, figure, most, _ in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
