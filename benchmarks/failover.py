"""The worst outage when the preferred peer fails, by table size, against the router alone.

Every case is one run of `supercharger-lab run failover`, so it needs root and a quiet machine.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from benchmarks.in_lab import SWITCHES, WORST_MS, Target, report, run_lab
from benchmarks.places import CHECKOUT, REAL_TABLE
from supercharger_lab.infra.switches import default_kind

GENERATED = {"1k": 1_000, "10k": 10_000, "100k": 100_000}
CASES = (*GENERATED, "real", "real-loading")

ABOVE_DETECTION_MS = 30
TIMES_SHORTER = 30


@dataclass(frozen=True)
class Run:
    case: str
    result: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.case} on {self.result['switch']}"

    def worst_ms(self, side: str = "supercharged") -> float:
        return float(self.result[side]["outage_ms"]["max"])

    @property
    def above_detection_ms(self) -> float:
        bfd = self.result["bfd"]
        return self.worst_ms() - int(bfd["interval_ms"] * bfd["multiplier"])

    @property
    def times_shorter(self) -> float:
        return self.worst_ms("alone") / self.worst_ms()


def measure(case: str, switch: str, table: Path, output: Path) -> Run | None:
    options = ["--prefixes", str(GENERATED[case])] if case in GENERATED else ["--table", str(table)]
    if case == "real-loading":
        options.append("--during-load")
    result = run_lab("failover", [*options, "--switch", switch], output / f"{case}-{switch}")
    return Run(case, result) if result else None


def targets(run: Run) -> Iterator[Target]:
    ours = run.result["supercharged"]
    yield "every flow recovers", f"{ours['unrecovered']} did not", ours["unrecovered"] == 0
    yield f"worst outage <= {WORST_MS} ms", f"{run.worst_ms():.0f} ms", run.worst_ms() <= WORST_MS
    above = run.above_detection_ms
    yield f"<= {ABOVE_DETECTION_MS} ms above BFD", f"{above:+.0f} ms", above <= ABOVE_DETECTION_MS
    false_failures = ours["false_bfd_failures"]
    yield "no false BFD failure", str(false_failures), false_failures == 0
    if run.case not in GENERATED:
        ratio = run.times_shorter
        yield f">= {TIMES_SHORTER} times shorter", f"{ratio:.0f} times", ratio >= TIMES_SHORTER
    if run.case == "real-loading":
        arrived, total = ours["backup_routes"]["at_cut"], ours["backup_routes"]["total"]
        yield "the cut came during the load", f"{arrived:,} of {total:,}", arrived < total


def figures_of(runs: list[Run]) -> Table:
    figures = Table("case", box=box.SIMPLE_HEAD, title="Worst outage (ms)")
    for column in ("prefixes", "alone", "supercharged", "above BFD", "ratio", "sender's gap"):
        figures.add_column(column, justify="right")
    for run in runs:
        figures.add_row(
            run.name,
            f"{run.result['prefixes']:,}",
            f"{run.worst_ms('alone'):,.0f}",
            f"{run.worst_ms():,.0f}",
            f"{run.above_detection_ms:+.0f}",
            f"{run.times_shorter:.1f}",
            f"{run.result['supercharged']['sender_gap_ms']:.0f}",
        )
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--switch", choices=SWITCHES, action="append", help="default: both")
    parser.add_argument("--table", type=Path, default=REAL_TABLE, help="for the real cases")
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-failover")
    arguments = parser.parse_args()

    cases, switches = arguments.case or CASES, arguments.switch or SWITCHES
    if not arguments.switch and default_kind() != "bmv2":
        print("Not measured: BMv2, because simple_switch_grpc is not on PATH.")
        switches = ["embedded"]
    if not arguments.case and arguments.table == REAL_TABLE and not REAL_TABLE.exists():
        print(f"Not measured: the real table, because there is no {REAL_TABLE}. See --table.")
        cases = list(GENERATED)

    runs, failed = [], []
    for switch in switches:
        for case in cases:
            print(f"-- {case} on {switch}", file=sys.stderr, flush=True)
            if run := measure(case, switch, arguments.table, arguments.output):
                runs.append(run)
            else:
                failed.append(f"{case} on {switch}")
    met = report(figures_of(runs), {run.name: list(targets(run)) for run in runs})
    if failed:
        print(f"MISSED, because the lab gave no result: {', '.join(failed)}")
    return 0 if met and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
