"""The outage of each family when the preferred peer fails, against that of IPv4 alone.

It is the lab's failover scenario twice, supercharged: with the IPv4 prefixes of a recent table, and
with all of them. It needs root and a quiet machine. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from benchmarks.in_lab import SWITCHES, WORST_MS, Target, report, run_lab
from benchmarks.places import CHECKOUT, PREFIX_LIST
from supercharger_lab.infra.switches import default_kind
from supercharger_lab.settings import Bfd


def targets(alone: dict[str, Any], both: dict[str, Any]) -> Iterator[Target]:
    """A cut falls anywhere between two BFD packets, so two runs differ by up to their interval."""
    before, ours = alone["supercharged"]["outage_ms"]["max"], both["supercharged"]
    probe_ms = both["resolution_ms"]
    slack_ms = Bfd.interval_ms + probe_ms
    yield "every flow recovers", f"{ours['unrecovered']} did not", ours["unrecovered"] == 0
    worst = {family: each["max_ms"] for family, each in ours["by_family"].items()}
    for family, ms in worst.items():
        yield f"{family} <= {WORST_MS} ms", f"{ms:.0f} ms", ms <= WORST_MS
        longer = ms - before
        yield f"{family} <= IPv4 alone + {slack_ms} ms", f"{longer:+.0f} ms", longer <= slack_ms
    apart = abs(worst["ipv4"] - worst["ipv6"])
    yield "the families are within two probes", f"{apart:.0f} ms", apart <= 2 * probe_ms


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switch", choices=SWITCHES, default=default_kind())
    parser.add_argument("--table", type=Path, default=PREFIX_LIST)
    parser.add_argument("--prefixes", type=int, help="a generated table of this size instead")
    parser.add_argument("--patient-bfd", action="store_true")
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-dual-stack")
    arguments = parser.parse_args()

    options = ["--table", str(arguments.table)]
    if arguments.prefixes or (arguments.table == PREFIX_LIST and not PREFIX_LIST.exists()):
        options = ["--prefixes", str(arguments.prefixes or 1_000_000)]
    options += "--switch", arguments.switch, "--only", "supercharged"
    options += ["--patient-bfd"] * arguments.patient_bfd
    runs = {}
    figures = Table("--family", "table", "prefixes", "flows of", box=box.SIMPLE_HEAD)
    for column in "median (ms)", "worst (ms)", "load (s)":
        figures.add_column(column, justify="right")
    for name in "ipv4", "both":
        if not (run := run_lab("failover", [*options, "--family", name], arguments.output / name)):
            print(f"MISSED, because the lab gave no result for --family {name}")
            return 1
        runs[name], ours = run, run["supercharged"]
        for family, each in ours["by_family"].items():
            times = (f"{n:.0f}" for n in (each["median_ms"], each["max_ms"], ours["load_s"]))
            figures.add_row(name, run["table"], f"{run['prefixes']:,}", family, *times)
    return 0 if report(figures, {"both": list(targets(runs["ipv4"], runs["both"]))}) else 1


if __name__ == "__main__":
    sys.exit(main())
