"""A generated exchange through the real engine, without a switch or sessions.

The exchange is skewed as real ones are. A participant's share of the prefixes falls with its rank
(Zipf), the largest tenth also carry smaller ones' prefixes as their providers, and policies
name a participant in proportion to its size. The switch has the shipped table sizes.
"""

import argparse
import itertools
import random
import resource
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.turns import no_full_collections
from supercharger import pipelines
from supercharger.config.exchange import ExchangeConfig, Outbound
from supercharger.core.dataplane.entries import CPU_PORT, Table
from supercharger.core.dataplane.reconciler import Operation, Result, Write, no_entries
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.engine import engine_for
from supercharger.core.exchange.role import ExchangeRole
from supercharger.model.addresses import format_address, format_mac, make_prefix, parse_address
from supercharger.model.events import BfdEvent, BfdState, EndOfRib, SessionUp, Update
from supercharger.model.routes import AsPath, Attributes
from supercharger.pipelines.interface import sizes

POLICIES = 4
SLICE = 200
_FIRST_ADDRESS = parse_address("10.0.1.0")
_FIRST_ASN, _FIRST_ORIGIN = 4_200_000_000, 4_210_000_000


def _sizes(participants: int) -> list[float]:
    return [1 / rank for rank in range(1, participants + 1)]


def exchange(
    participants: int, limit: int, rng: random.Random, own_tags: bool = False
) -> ExchangeConfig:
    ports = (port for port in itertools.count(1) if port != CPU_PORT)
    sections: list[dict[str, Any]] = []
    for index, port in zip(range(participants), ports, strict=False):
        targets: set[int] = set()
        while len(targets) < POLICIES:
            targets |= set(rng.choices(range(participants), _sizes(participants))) - {index}
        place = {"address": format_address(_FIRST_ADDRESS + index), "port": port}
        sections.append(
            {
                "name": str(index),
                "asn": _FIRST_ASN + index,
                "ports": [place | {"mac": format_mac(0x0000_5E00_0000 + port)}],
                "max_virtual_next_hops": limit,
                "outbound": [
                    {"protocol": "tcp", "dst_port": 8000 + number, "to": str(target)}
                    for number, target in enumerate(sorted(targets))
                ],
            }
        )
    controller = {"asn": 64496, "address": "10.0.0.2", "subnet": "10.0.0.0/16"}
    return ExchangeConfig.model_validate(
        {
            "controller": controller | {"virtual_next_hops": "10.0.128.0/17"},
            "switch": [{"grpc": "127.0.0.1:9559"}],
            "exchange": {"share_tags": False} if own_tags else {},
            "participant": sections,
        }
    )


def routes(participants: int, prefixes: int, rng: random.Random) -> Iterator[Update]:
    """Each origin is behind one participant, and three in ten also behind a second.

    Each of a participant's providers carries nine in ten of its origins.
    """
    sizes, everyone = _sizes(participants), range(participants)
    weights = list(itertools.accumulate(sizes))
    carriers = range(max(2, participants // 10))
    providers = [
        {p for p in rng.choices(carriers, sizes[: len(carriers)], k=rng.randint(0, 3)) if p < index}
        for index in everyone
    ]
    seconds = [rng.choices(everyone, cum_weights=weights, k=3) for _ in everyone]
    start = 0
    for origin in itertools.count(_FIRST_ORIGIN):
        end = min(start + min(int(rng.paretovariate(1.1)), prefixes // 100 + 1), prefixes)
        own = [make_prefix((20 << 24) + (index << 8), 24) for index in range(start, end)]
        (home,) = rng.choices(everyone, cum_weights=weights)
        behind = (_FIRST_ASN + 1000 + 10 * home + int(rng.paretovariate(1)) % 10, origin)
        paths: dict[int, AsPath] = {
            p: (_FIRST_ASN + home, *behind) for p in providers[home] if rng.random() < 0.9
        }
        if rng.random() < 0.3:
            paths[rng.choice(seconds[home])] = (origin,) * rng.randint(1, 3)
        for index, path in (paths | {home: behind}).items():
            address = _FIRST_ADDRESS + index
            yield Update(address, Attributes(address, (_FIRST_ASN + index, *path)), own)
        if (start := end) == prefixes:
            return


class Run:
    def __init__(self, config: ExchangeConfig) -> None:
        self.now = 0.0
        self.engine = engine_for(config, self.now)
        self.engine.switch_connected(0, no_entries())
        self.slices: list[float] = []
        self.room: dict[str, int] | None = None
        """What is left of each table, unless they take anything."""
        self.refused = 0

    def work(self, listener: int | None = None) -> int:
        """Until nothing is left to do. Returns how many prefixes the listener was sent."""
        engine, sent = self.engine, 0
        while True:
            began = time.process_time()
            worked = engine.work(SLICE, self.now, lambda address: address == listener)
            self.slices.append(time.process_time() - began)
            updates = (each for each in engine.outbox.take() if isinstance(each, Update))
            sent += sum(len(update.announced) for update in updates)
            if not worked:
                return sent

    def settle(self) -> None:
        """Time stands nearly still, so that nothing periodic is counted."""
        for _ in range(3):
            self.now += 0.1
            self.engine.tick(self.now)
            self.work()

    def confirm(self) -> int:
        """Play the switch. Returns how many writes there were."""
        reconciler, count = self.engine.tables.reconcilers[0], 0
        while writes := reconciler.take_urgent() or reconciler.take_bulk(10_000):
            self.engine.written(0, [(write, self._apply(write)) for write in writes], self.now)
            count += len(writes)
        return count

    def _apply(self, write: Write) -> Result:
        if self.room is None or write.table not in self.room:
            return Result.DONE
        taken = {Operation.INSERT: 1, Operation.DELETE: -1}.get(write.operation, 0)
        if taken > self.room[write.table]:
            self.refused += 1
            return Result.REFUSED
        self.room[write.table] -= taken
        return Result.DONE


def coverage(role: ExchangeRole) -> Counter[str]:
    """Of every participant's prefixes: how many could have each thing, and how many do."""
    count = Counter[str]()
    for client in role.tags_of.values():
        targets = client.participant.targets
        for kind, tag in client.tagged(role.loc_rib):
            holder, _ = client.need(kind) or (client, None)
            held = tag is not None and holder.status(tag) is EntryStatus.INSTALLED
            count["backup"] += kind.prefixes
            count["swift"] += kind.prefixes * bool(kind.protection.detours)
            if tag and held and not kind.announcers & targets & ~tag.announcers:
                count["with backup"] += kind.prefixes * (tag.group.hops == kind.protection.hops)
                whole = tag.protection is kind.protection and bool(tag.detours)
                count["with swift"] += kind.prefixes * whole
    return count


def measure(participants: int, prefixes: int, limit: int, own_tags: bool) -> None:
    rng = random.Random(0)
    config = exchange(participants, limit, rng, own_tags)
    updates = list(routes(participants, prefixes, rng))
    began = time.process_time()
    run = Run(config)
    engine = run.engine
    for address in engine.neighbours:
        engine.bgp(SessionUp(address, address), 0)
    for update in updates:
        engine.bgp(update, 0)
    for address in engine.neighbours:
        engine.bgp(EndOfRib(address), 0)
    run.settle()
    took_s = time.process_time() - began
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    clients = engine.role.tags_of.values()
    counts = [
        each.pool.in_use + (each.shared.pool.in_use if each.shared else 0) for each in clients
    ]
    announced = sum(len(update.announced) for update in updates)
    print(f"{participants} participants, {prefixes:,} prefixes, {announced:,} routes")
    print(f"  all tags and rules: {took_s:.1f} s of CPU, {peak_gb:.2f} GB at the peak")
    slices = sorted(run.slices)
    print(f"  slices: 99% within {slices[len(slices) * 99 // 100] * 1000:.1f} ms, ", end="")
    print(f"the longest {slices[-1] * 1000:.0f} ms")
    print(f"  virtual next hops each: median {statistics.median(counts):.0f}, most {max(counts)}")
    backups = {lane.backup for code in engine.codes.carried.values() for lane in code.backups}
    backups |= {hop for hops in engine.groups.by_hops for hop in hops[1:]}
    print(f"  different backups in use: {len(backups)}")
    entries = {table: len(engine.tables.wanted[table]) for table in Table}
    print("  entries:", ", ".join(f"{table} {n:,}" for table, n in entries.items() if n))
    run.room = None if own_tags else sizes(pipelines.load().p4info)
    writes, count = run.confirm(), coverage(engine.role)
    print(f"  writes: {writes:,}, of which the switch refused {run.refused:,}")
    for key, what in ("backup", "a backup and their policies"), ("swift", "Swift's detours too"):
        could, share = count[key] // participants, count[f"with {key}"] / (count[key] or 1)
        print(f"  {could:,} prefixes of a participant can have {what}, and {share:.2%} do")
    _change(run)


def _change(run: Run) -> None:
    engine = run.engine
    participant = list(engine.role.participants)[-1]
    address = participant.ports[0].address
    began = time.process_time()
    sent = run.work(address)
    print(f"  one session's table: {sent:,} prefixes in {time.process_time() - began:.2f} s")
    new = next(other for other in engine.role.participants if not other.bit & participant.targets)
    for what, target in (
        ("a known target", participant.settings.outbound[0].to),
        ("a new one", new.name),
    ):
        policy = Outbound.model_validate({"protocol": "udp", "dst_port": 53, "to": target})
        outbound = [*participant.settings.outbound, policy]
        began = time.process_time()
        engine.role.set_policies(participant.settings.model_copy(update={"outbound": outbound}))
        rules_ms = (time.process_time() - began) * 1000
        run.work()
        tags_ms = (time.process_time() - began) * 1000
        writes = run.confirm()
        began = time.process_time()
        sent = run.work(address)
        sent_s = time.process_time() - began
        print(
            f"  a policy towards {what}: rules in {rules_ms:.1f} ms, with tags {tags_ms:.1f} ms, "
            f"{writes:,} writes; {sent:,} prefixes sent again in {sent_s:.2f} s"
        )
    began = time.process_time()
    engine.bfd(BfdEvent(_FIRST_ADDRESS, BfdState.DOWN, witnessed=True), run.now)
    writes = len(engine.tables.reconcilers[0].take_urgent())
    print(
        f"  the largest fails: {writes} writes after {(time.process_time() - began) * 1000:.1f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--participants", type=int, nargs="+", default=[50, 150, 500])
    parser.add_argument("--prefixes", type=int, default=300_000)
    parser.add_argument("--max-virtual-next-hops", type=int, default=32_000)
    parser.add_argument(
        "--own-tags", action="store_true", help="share no tags, in a switch of any size"
    )
    options = parser.parse_args()
    no_full_collections()
    for participants in options.participants:
        # Each size gets a process of its own, so that its peak of memory is its own.
        arguments = participants, options.prefixes, options.max_virtual_next_hops
        with ProcessPoolExecutor(1) as process:
            process.submit(measure, *arguments, options.own_tags).result()


if __name__ == "__main__":
    main()
