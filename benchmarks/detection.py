"""How short the outage can get: ever shorter BFD timers, and then the switch's link state.

Each run loads a table, which is when false alarms come, and cuts the preferred peer's link, with
ten flows and a packet every millisecond. FRR's BFD stops at 10 ms, so below that two of our own BFD
processes watch each other on loopback while every core is kept busy.

It needs root and a quiet machine. The exit status is 1 if a target is missed.
"""

import argparse
import asyncio
import socket
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.in_lab import SWITCHES, busy_cores, run_lab
from benchmarks.places import CHECKOUT
from supercharger.bfd.monitor import BfdMonitor
from supercharger.config import Bfd
from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdEvent, BfdState
from supercharger_lab.infra.switches import default_kind

TARGETS_MS = (50, 15)
CASES = {
    "30x3": ["--bfd-interval-ms", "30"],
    "15x3": ["--bfd-interval-ms", "15"],
    "10x3": ["--bfd-interval-ms", "10"],
    "10x2": ["--bfd-interval-ms", "10", "--bfd-multiplier", "2"],
    "link-state": ["--link-state"],
}
PROBES = ["--flows", "10", "--probe-interval-ms", "1", "--only", "supercharged"]
OWN_INTERVALS_MS = (5, 3, 2, 1)
_SETTLE_S = 3
"""A session leaves its slow first timers within this."""


def measure(cases: Collection[str], runs: int, options: list[str], output: Path) -> bool:
    table = Table(
        "case", "worst outage of each run, ms", "false alarms", "stolen", box=box.SIMPLE_HEAD
    )
    holding: dict[str, float] = {}
    for case in cases:
        own = CASES[case]
        results = [
            run_lab("failover", [*PROBES, *options, *own], output / f"{case}-{run}")
            for run in range(runs)
        ]
        sides: list[dict[str, Any]] = [result["supercharged"] for result in results if result]
        worst = [side["outage_ms"]["max"] for side in sides]
        alarms = sum(side["false_bfd_failures"] for side in sides)
        cells = [f"{ms:.0f}" for ms in worst] + ["no result"] * (runs - len(sides))
        stolen = ", ".join(f"{side['stolen_share']:.0%}" for side in sides)
        table.add_row(case, ", ".join(cells), str(alarms), stolen)
        if len(sides) == runs and not alarms and not any(side["unrecovered"] for side in sides):
            holding[case] = max(worst)
    Console(width=100).print(table)
    met = {most: [case for case, ms in holding.items() if ms <= most] for most in TARGETS_MS}
    for target, names in met.items():
        print(f"{target} ms in every run, with no false alarm: {', '.join(names) or 'MISSED'}")
    return all(met.values())


async def false_alarms(interval_ms: int, seconds: float) -> int:
    """How often a session between two healthy ends went down, as the end with more saw it."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    ends = parse_address("127.0.0.1"), parse_address("127.0.0.2")
    seen: list[list[BfdEvent]] = [[], []]
    tasks = []
    for own, other, events in zip(ends, ends[::-1], seen, strict=True):
        monitor = BfdMonitor(own, {other: Bfd(interval_ms=interval_ms)}, events.append, port, 0)
        tasks.append(asyncio.create_task(monitor.run()))
    try:
        await asyncio.sleep(_SETTLE_S + seconds)
        states = [[event.state for event in events] for events in seen]
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    if not all(BfdState.UP in each for each in states):
        sys.exit(f"The session at {interval_ms} ms never came up.")
    return max(each.count(BfdState.DOWN) + each.count(BfdState.ADMIN_DOWN) for each in states)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all, and loopback")
    parser.add_argument("--runs", type=int, default=3, help="of each case in the lab")
    parser.add_argument("--prefixes", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=15, help="for each interval on loopback")
    parser.add_argument("--switch", choices=SWITCHES, default=default_kind())
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-detection")
    arguments = parser.parse_args()

    options = ["--prefixes", str(arguments.prefixes), "--switch", arguments.switch]
    met = measure(arguments.case or CASES, arguments.runs, options, arguments.output)
    with busy_cores():
        for interval_ms in () if arguments.case else OWN_INTERVALS_MS:
            alarms = asyncio.run(false_alarms(interval_ms, arguments.seconds))
            print(f"our own BFD at {interval_ms} ms x 3: {alarms} false alarms", flush=True)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
