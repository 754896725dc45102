"""Swift in the lab: how soon its rules are in the switch, and the outage beside the router alone.

Every case is one run of `supercharger-lab run remote-failure`, so it needs root and a quiet
machine. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from benchmarks.in_lab import SWITCHES, Target, report, run_lab
from benchmarks.places import CHECKOUT
from supercharger_lab.infra.switches import default_kind

CASES = {"10k": 10_000, "100k": 100_000, "200k": 200_000, "500k": 500_000}
BOTH_SIDES = "200k"

RULES_MS = 30
WORST_MS = 250
TIMES_SHORTER = 15


def measure(case: str, switch: str, output: Path) -> dict[str, Any] | None:
    options = ["--prefixes", str(CASES[case]), "--switch", switch]
    if case != BOTH_SIDES:
        options += ["--only", "supercharged"]
    return run_lab("remote-failure", options, output / f"{case}-{switch}")


def the_reroute(result: dict[str, Any]) -> dict[str, Any]:
    """The one that names the link that failed. Empty if there is none."""
    return next((each for each in result["supercharged"]["reroutes"] if each["correct"]), {})


def worst_ms(result: dict[str, Any], side: str) -> float | None:
    return result[side]["outage_ms"]["max"] if side in result else None


def targets(result: dict[str, Any]) -> Iterator[Target]:
    """Each target that applies to the run, with what was measured and whether that meets it."""
    ours = result["supercharged"]
    yield "every flow recovers", f"{ours['unrecovered']} did not", ours["unrecovered"] == 0
    named = ["-".join(map(str, each["link"])) for each in ours["reroutes"]]
    right = len(named) == 1 and bool(the_reroute(result))
    yield "the failed link is named, and no other", ", ".join(named) or "none", right
    rules = the_reroute(result).get("installed_after_ms")
    in_time = rules is not None and rules <= RULES_MS
    yield f"first withdrawal to rules <= {RULES_MS} ms", f"{figure(rules)} ms", in_time
    if alone := worst_ms(result, "alone"):
        worst = ours["outage_ms"]["max"]
        yield f"worst outage <= {WORST_MS} ms", f"{worst:.0f} ms", worst <= WORST_MS
        ratio = alone / worst
        yield f">= {TIMES_SHORTER} times shorter", f"{ratio:.1f} times", ratio >= TIMES_SHORTER


def figure(ms: float | None) -> str:
    return "-" if ms is None else f"{ms:,.0f}"


def figures_of(results: dict[str, dict[str, Any]]) -> Table:
    figures = Table("case", box=box.SIMPLE_HEAD, title="From the first withdrawal (ms)")
    for column in ("read", "inferred", "rules", "worst outage", "alone", "sender's gap"):
        figures.add_column(column, justify="right")
    for name, result in results.items():
        steps = "first_read_after_ms", "inferred_after_ms", "installed_after_ms"
        times = [
            *map(the_reroute(result).get, steps),
            worst_ms(result, "supercharged"),
            worst_ms(result, "alone"),
            result["supercharged"]["sender_gap_ms"],
        ]
        figures.add_row(name, *map(figure, times))
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="default: all")
    parser.add_argument("--switch", choices=SWITCHES, action="append", help="default: the lab's")
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-swift")
    arguments = parser.parse_args()

    results, failed = {}, []
    for switch in arguments.switch or [default_kind()]:
        for case in arguments.case or CASES:
            name = f"{case} on {switch}"
            print(f"-- {name}", file=sys.stderr, flush=True)
            if result := measure(case, switch, arguments.output):
                results[name] = result
            else:
                failed.append(name)
    met = report(figures_of(results), {name: [*targets(each)] for name, each in results.items()})
    if failed:
        print(f"MISSED, because the lab gave no result: {', '.join(failed)}")
    return 0 if met and not failed else 1


if __name__ == "__main__":
    sys.exit(main())
