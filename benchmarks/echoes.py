"""Failover by echoes: its outage, with and without the controller, and its false alarms.

One lab for each switch and table does it all, with ten flows and a probe every millisecond. BFD is
patient meanwhile, so that a short cut ends no session and the table is loaded only once.

It needs root and a quiet machine. The exit status is 1 if a target is missed.
"""

# mypy: allow-untyped-calls

import argparse
import signal
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.in_lab import SWITCHES, busy_cores
from benchmarks.places import CHECKOUT
from supercharger import pipelines
from supercharger.config.echo import Echo
from supercharger.core.dataplane.echoes import Kind, start_level
from supercharger.switch.client import EPOCH
from supercharger_lab.addresses import BACKUP, GRPC, PEERS, PREFERRED
from supercharger_lab.infra import isolation
from supercharger_lab.infra.network import SINK_INTERFACES, run
from supercharger_lab.infra.redundancy import SWITCH
from supercharger_lab.infra.switches import default_kind
from supercharger_lab.inputs import flows, generated
from supercharger_lab.lab import Lab
from supercharger_lab.measure.outages import outages
from supercharger_lab.measure.trial import Trial
from supercharger_lab.settings import Settings, Side
from tests.pipeline.client import Client
from tests.pipeline.echoes import order

CASES = "load", "busy", "stops", "outage", "loss", "orphaned"
"""In the order in which they run. The last one kills the controller."""
TARGET_MS = 10
FLOWS, FIRST_PREFIXES = 10, 200
CUT_S, STOP_S = 0.3, 1
_LOSS = """table ip loss {{ chain forward {{ type filter hook forward priority 0;
udp dport 3785 numgen random mod 10000 < {} drop; }}; }}
"""


class Row(NamedTuple):
    case: str
    measured: str
    met: bool | None
    """None if it has no target."""


class Bench:
    def __init__(self, prefixes: int, settings: Settings, options: argparse.Namespace) -> None:
        self._options, self._echo = options, settings.echo or Echo()
        table = generated.generate(prefixes, 0)
        self.lab = lab = Lab(Side.SUPERCHARGED, table, settings)
        # The flows must run during the load, so their prefixes come first.
        first = table.shared()[:FIRST_PREFIXES]
        for player in lab.players.values():
            player.play(before=first[-1])
        self._trial = Trial(lab, flows.across(table, FLOWS, first[:-1]))

    def _alarms(self) -> tuple[int, int, int]:
        """So far: verdicts that stood, those that a late echo undid, and probes on the backup."""
        assert self.lab.controller
        peers = self.lab.controller.ask("peers")["peers"]
        counters = Path(f"/proc/{self.lab.network.sink.pid}/net/dev").read_text().splitlines()
        (row,) = (line.split() for line in counters if f"{SINK_INTERFACES[BACKUP.name]}:" in line)
        stood, undone = (sum(p[key] for p in peers) for key in ("echo_verdicts", "echo_late"))
        return stood, undone, int(row[2])

    def _settle(self) -> None:
        arriving = partial(self._trial.probes.all_arrive_by, PREFERRED)
        self.lab.processes.wait(f"all flows to go by {PREFERRED.name}", arriving)
        self.lab.wait_for_echoes()

    def _during(self, what: str, work: Callable[[], object], judged: bool = True) -> Row:
        self._settle()
        before, began = self._alarms(), time.monotonic()
        work()
        took_s = time.monotonic() - began
        time.sleep(0.5)
        stood, undone, strays = (b - a for a, b in zip(before, self._alarms(), strict=True))
        text = f"{stood} in {took_s:.0f} s; {undone} undone, {strays:,} probes by the backup"
        return Row(f"false alarms, {what}", text, stood == 0 if judged else None)

    def load(self) -> Iterator[Row]:
        yield self._during("during the load", self.lab.load)

    def busy(self) -> Iterator[Row]:
        with busy_cores():
            yield self._during("every core busy", partial(time.sleep, self._options.seconds))

    def stops(self) -> Iterator[Row]:
        def stop(name: str) -> None:
            for _ in range(self._options.runs):
                self.lab.processes.send(name, signal.SIGSTOP)
                time.sleep(STOP_S)
                self.lab.processes.send(name, signal.SIGCONT)
                time.sleep(STOP_S)

        for name in SWITCH, self.lab.controllers[0].name:
            yield self._during(f"the {name} stopped for {STOP_S} s", partial(stop, name))

    def loss(self) -> Iterator[Row]:
        """After each alarm the peer gets no echoes for its hold-down and a trial."""
        share, peer = self._options.loss / 100, self.lab.network.node(PREFERRED)

        def lose() -> None:
            run(peer, "nft -f -", stdin=_LOSS.format(round(share * 10_000)))
            time.sleep(self._options.seconds)
            run(peer, "nft delete table ip loss")

        yield self._during(f"{share:.0%} of the echoes lost", lose, judged=False)
        for multiplier in range(self._echo.multiplier, self._echo.multiplier + 4):
            between_s = self._echo.interval_ms / 1000 / (share**multiplier * (1 - share))
            yield Row(f"  calculated, x {multiplier}", f"one in {between_s:,.0f} s", None)

    def _cuts(self, what: str, clear: Callable[[], None]) -> Row:
        lab, probes, worst = self.lab, self._trial.probes, []
        for _ in range(self._options.runs):
            self._settle()
            probes.restart()
            with self._cut() as cut:
                time.sleep(CUT_S)
                found = outages(probes.sample(), cut, BACKUP.name, probes.recent_ns)
            worst.append(max(each.ms if each.recovered else float("inf") for each in found))
            lab.say(f"{what}: {worst[-1]:.1f} ms")
            clear()
        median, each = statistics.median(worst), ", ".join(f"{ms:.1f}" for ms in worst)
        return Row(what, f"{median:.1f} ms, the median of {each}", median <= TARGET_MS)

    @contextmanager
    def _cut(self) -> Iterator[int]:
        self.lab.network.cut(PREFERRED)
        yield time.time_ns()
        self.lab.network.mend(PREFERRED)

    def outage(self) -> Iterator[Row]:
        yield self._cuts("worst outage", lambda: None)

    def orphaned(self) -> Iterator[Row]:
        def clear() -> None:
            """Between two cuts we join for a moment, since nobody else can clear the verdict."""
            time.sleep(0.5)
            with Client(GRPC, 1000 * EPOCH, pipelines.load().p4info) as client:
                for number in range(1, len(PEERS) + 1):
                    order(client, number, Kind.READ, start_level(self._echo))
                    client.packets.get(timeout=10)

        self._settle()
        self.lab.kill_controllers()
        yield self._cuts("worst outage, controller killed", clear)


def measure(prefixes: int, settings: Settings, options: argparse.Namespace) -> list[Row]:
    bench, cases = Bench(prefixes, settings, options), options.case or CASES
    if "load" not in cases:
        bench.lab.load()
    return [row for case in CASES if case in cases for row in getattr(bench, case)()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--switch", choices=SWITCHES, action="append", help="default: both")
    parser.add_argument("--prefixes", type=int, action="append", help="default: 50000")
    parser.add_argument("--runs", type=int, default=5, help="cuts, and stops")
    parser.add_argument("--seconds", type=float, default=30, help="of `busy`, and of `loss`")
    parser.add_argument("--loss", type=float, default=1, help="of the echoes, in per cent")
    parser.add_argument("--multiplier", type=int, choices=range(2, 11), default=3)
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-echoes")
    options = parser.parse_args()
    if not 0 < options.loss < 100 or min(options.prefixes or [1000]) < 1000 or options.runs < 1:
        parser.error("--loss is above 0 and below 100, --prefixes from 1000, and --runs from 1")

    met, echo = True, Echo(interval_ms=1, multiplier=options.multiplier)
    options.switch = options.switch or (SWITCHES if default_kind() == "bmv2" else ["embedded"])
    for switch in options.switch:
        for prefixes in options.prefixes or [50_000]:
            settings = Settings(
                switch,
                options.output.absolute() / f"{switch}-{prefixes}",
                flows=FLOWS,
                probe_interval_ms=1,
                speaker="builtin",
                patient_bfd=True,
                echo=echo,
                hold_down_s=1,
            )
            title = f"{switch}, {prefixes:,} prefixes, echoes 1 ms x {echo.multiplier}"
            table = Table("", "measured", "", box=box.SIMPLE_HEAD, title=title)
            for row in isolation.run(measure, prefixes, settings, options):
                table.add_row(*row[:2], {True: "met", False: "MISSED", None: ""}[row.met])
                met &= row.met is not False
            Console(width=120).print(table)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
