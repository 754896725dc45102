"""The CPU time that `supercharger show peers` takes, from the interpreter's start to its exit."""

import argparse
import asyncio
import os
import resource
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.places import CHECKOUT
from supercharger import config
from supercharger.daemon import control_server
from supercharger.daemon.main import Daemon

EXAMPLE = CHECKOUT / "examples" / "edge.toml"
TARGET_MS = 150


def _children_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


async def _cpu_ms(folder: Path, runs: int, *arguments: str) -> float:
    """The median, with byte code cached as in an installed package."""
    environment = os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "cache"),
        "SUPERCHARGER_SOCKET": str(folder / "control.sock"),
    }
    times = []
    for _ in range(1 + runs):
        before = _children_s()
        process = await asyncio.create_subprocess_exec(
            sys.executable, *arguments, env=environment, stdout=asyncio.subprocess.DEVNULL
        )
        if await process.wait():
            sys.exit(f"{' '.join(arguments)} has failed")
        times.append((_children_s() - before) * 1000)
    return statistics.median(times[1:])


async def measure(folder: Path, runs: int) -> float:
    """Of the daemon only the control socket runs, so nothing reaches the network."""
    commands = Daemon(config.load(EXAMPLE), EXAMPLE).commands.by_name
    async with control_server.serving(folder / "control.sock", commands):
        print(f"{await _cpu_ms(folder, runs, '-c', 'pass'):5.0f} ms  Python alone")
        taken = {}
        for line in "show peers", "show peers --json", "show routes":
            taken[line] = await _cpu_ms(folder, runs, "-m", "supercharger", *line.split())
            print(f"{taken[line]:5.0f} ms  supercharger {line}")
    return taken["show peers"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=9)
    runs = max(parser.parse_args().runs, 1)
    with tempfile.TemporaryDirectory() as folder:
        if asyncio.run(measure(Path(folder), runs)) > TARGET_MS:
            sys.exit(f"`show peers` takes more than {TARGET_MS} ms")


if __name__ == "__main__":
    main()
