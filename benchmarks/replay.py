"""`replay` of a full table against a bare loop, and what Swift adds to an update.

    python -m benchmarks.replay [TABLE]

Each contender runs in a process of its own, in turns, and its least CPU time counts. Byte code is
cached, as in an installed package.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.places import REAL_TABLE
from supercharger.model.events import Update
from supercharger.replay import Options, Replay

ROUNDS = 5
MAX_RATIO = 5
MAX_MB = 200
MAX_SWIFT_SHARE = 0.13
UPDATES = 20_000

BARE_LOOP = """
import gzip, sys
routes = {}
for line in gzip.open(sys.argv[1], "rt"):
    fields = line.split("|")
    routes[fields[3], fields[5]] = fields[6]
"""


def cost(cache: str, *arguments: str) -> tuple[float, float]:
    """CPU seconds and peak megabytes of one Python process."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    process = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, env=environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(arguments)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def seconds_per_update(run: Replay) -> float:
    """One prefix at a time is withdrawn and announced again, and each change is passed on."""
    engine = run.engine
    table = engine.rib.table
    routes = [
        (prefix, table[prefix].routes[-1])
        for prefix in list(table)[:: len(table) * 2 // UPDATES or 1]
    ]
    started = time.process_time()
    for step, (prefix, route) in enumerate(routes):
        peer = route.session.neighbour.address
        for update in Update(peer, None, (), [prefix]), Update(peer, route.attributes, [prefix]):
            # A hundred withdrawals a second are no burst.
            engine.bgp(update, run.now + step / 100)
            engine.work(1, run.now, lambda _: True)
            engine.outbox.take()
    spent = time.process_time() - started
    run.wait(len(routes) / 100)
    return spent / (2 * len(routes))


def main() -> int:
    table = Path(sys.argv[1]) if sys.argv[1:] else REAL_TABLE
    if not table.exists():
        print(f"Not measured, because there is no {table}. Name gzipped `bgpdump -m` text.")
        return int(table != REAL_TABLE)
    replay = "-m", "supercharger", "replay", str(table)
    contenders = {
        "bare loop": ("-c", BARE_LOOP, str(table)),
        "replay --no-swift": (*replay, "--no-swift"),
        "replay": replay,
    }
    with tempfile.TemporaryDirectory() as cache:
        rounds = [{n: cost(cache, *each) for n, each in contenders.items()} for _ in range(ROUNDS)]
    costs = {name: min(round_[name] for round_ in rounds) for name in contenders}
    missed = False
    for name, (seconds, megabytes) in costs.items():
        ratio = seconds / costs["bare loop"][0]
        met = ratio <= MAX_RATIO and megabytes <= MAX_MB
        missed |= name != "bare loop" and not met
        verdict = "" if name == "bare loop" else "met" if met else "MISSED"
        print(f"{name:18} {seconds:5.2f} s  {ratio:4.1f} x  {megabytes:4.0f} MB  {verdict}")

    runs = [Replay(Options(swift=swift), print) for swift in (False, True)]
    for run in runs:
        run.play([table])
    times = [[seconds_per_update(run) for run in runs] for _ in range(ROUNDS)]
    without, with_swift = map(min, zip(*times, strict=True))
    share = with_swift / without - 1
    missed |= share > MAX_SWIFT_SHARE
    print(
        f"one update: {without * 1e6:.1f} us without Swift, {with_swift * 1e6:.1f} us with it "
        f"({share:+.0%})  {'MISSED' if share > MAX_SWIFT_SHARE else 'met'}"
    )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
