"""What a scrape and the recording of BGP cost the event loop, with a real table loaded."""

import argparse
import asyncio
import gc
import tempfile
import time
from pathlib import Path

from benchmarks.places import REAL_TABLE
from benchmarks.turns import longest_turns
from supercharger.bgp import recordings
from supercharger.config.monitoring import Recording
from supercharger.core.engine import Engine
from supercharger.daemon.links import link_to
from supercharger.daemon.metrics import Metrics
from supercharger.daemon.recorder import MB, Recorder
from supercharger.replay import Options, Replay

SCRAPES = 100
UPDATES = 100_000


async def scrape(engine: Engine) -> None:
    metrics = Metrics(engine, [link_to(engine, 0, lambda: None)])
    started = time.thread_time()
    for _ in range(SCRAPES):
        await metrics.render()
    each_ms = (time.thread_time() - started) * 1000 / SCRAPES
    turns = await longest_turns(asyncio.create_task(metrics.render()).done)
    print(f"a scrape: {each_ms:.1f} ms, in {turns}")


async def record(engine: Engine, table: Path, folder: str) -> None:
    recorder = Recorder(Recording.model_validate({"directory": folder}), engine)
    started = time.process_time()
    task = asyncio.create_task(recorder.run())
    turns = await longest_turns(lambda: not recorder.pending)
    seconds = time.process_time() - started
    print(f"telling the table: {recorder.written_bytes / MB:.0f} MB, {seconds:.1f} s, in {turns}")

    records = recordings.read(table, print)
    events = [event for _, (*_, event) in zip(range(UPDATES), records, strict=False)]
    started = time.thread_time()
    for event in events:
        recorder.record(event)
    print(f"recording an update: {(time.thread_time() - started) / len(events) * 1e6:.0f} µs")
    task.cancel()
    await asyncio.wait([task])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, default=REAL_TABLE)
    table = parser.parse_args().table
    if not table.exists():
        return print(f"Not measured, because there is no {table}. See --table.")
    gc.disable()  # The controller makes no full collection either.
    replay = Replay(Options(), print)
    replay.play([table])
    print("{prefixes:,} prefixes, {routes:,} routes".format(**replay.summary()))
    asyncio.run(scrape(replay.engine))
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(record(replay.engine, table, folder))


if __name__ == "__main__":
    main()
