"""Beside the router: outages, the controller's memory, and what our copies cost the router.

Each case is one lab. The router loads its tables alone, and the controller is then moved in. With
the real table, the preferred peer is cut several times, for less time than the router's BFD takes,
and then an AS link behind it fails. It needs root and a quiet machine. The exit status is 1 if a
target is missed.
"""

import argparse
import json
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks import in_lab
from benchmarks.echoes import CUT_S
from benchmarks.in_lab import SWITCHES, Target
from benchmarks.places import CHECKOUT, REAL_TABLE
from benchmarks.swift import figure
from supercharger.errors import exiting_on_error
from supercharger_lab import progress
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.beside.lab import BesideLab
from supercharger_lab.cli.options import ECHO
from supercharger_lab.infra import cores, isolation, machine
from supercharger_lab.infra.switches import default_kind
from supercharger_lab.inputs import far_links, flows, generated, tables
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.measure import reroutes
from supercharger_lab.measure.fib import VIRTUAL
from supercharger_lab.measure.outages import outages
from supercharger_lab.measure.probes import Probes
from supercharger_lab.nodes import blackhole
from supercharger_lab.settings import Beside, Bfd, Settings, Side

FEEDS = {"frr": Beside("frr", "bmp"), "bird": Beside("bird", "add-path")}
SILENT_MS, REMOTE_MS, MEMORY_MB = 10, 250, 600
MILLION = 1_000_000

_BFD = Bfd(100, 3)
_FLOWS = 5
"""Each has a probe every millisecond."""
_HOLD_DOWN_S = 0.5

Case = dict[str, Any]


def measure(table: tables.Table, settings: Settings, link: FarLink | None, cuts: int) -> Case:
    """With no `link`, nothing fails."""
    lab = BesideLab(Side.ALONE, table, settings)
    lab.load()
    case: Case = {"alone": {"load_s": lab.load_s, "router_mb": _router_mb(lab)}}
    lab.move_in()
    lab.wait_for_sessions()
    began, (controller,) = time.time(), lab.controllers
    # The router's table stands still while it sends us a million prefixes, for up to minutes.
    lab.wait_for_work("a copy", lambda: controller.ask("peers")["routers"][0]["protected"])
    with cores.fib_apart():
        done = lab.converge(lab.next_hops_for(table.preferred.routes, table.backup.routes))
    case["copies"] = {"load_s": done - began, "router_mb": _router_mb(lab)}
    case |= {"prefixes": len(table.prefixes()), "protected": lab.fib.next_hops[VIRTUAL]}
    if link:
        probed = flows.across(table, _FLOWS, link.avoidable)
        probes = Probes(lab.processes, lab.network, probed, interval_ms=1)
        measured = [_cut(lab, probes) for _ in range(cuts)]
        case["silent_ms"], case["silent_sender_gap_ms"] = zip(*measured, strict=True)
        left = table.preferred.routes.keys() - link.withdrawn
        without_link = lab.next_hops_for(left, table.backup.routes)
        blackhole.prepare(lab.network.node(PREFERRED), (flow.address for flow in probed))
        _settle(lab, probes)
        failed_at = lab.players[PREFERRED].lose(link.withdrawn)
        lab.converge(without_link)
        # Whatever is lost while the router catches up counts too.
        case["remote_ms"] = _worst(lab, probes, failed_at)
        case["withdrawals"] = len(link.withdrawn)
        case["sender_gap_ms"] = probes.sample().sender_gap / 1e6
        case["reroutes"] = [*reroutes.timed(controller, lab.processes.logs, link, failed_at / 1e9)]
    return case | {"controller_mb": controller.usage()["peak_memory_mb"]}


def _router_mb(lab: BesideLab) -> int:
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in lab.router.pids())
    kib = sum(int(size) for text in statuses for size in re.findall(r"VmRSS:\s*(\d+)", text))
    return round(kib * 1024 / 1e6)


def _settle(lab: BesideLab, probes: Probes) -> None:
    lab.processes.wait("the flows", lambda: probes.all_arrive_by(PREFERRED))
    lab.wait_for_echoes()
    probes.restart()
    time.sleep(0.1)


def _cut(lab: BesideLab, probes: Probes) -> tuple[float, float]:
    """The worst outage, and the sender's own longest gap, which shows a stall of the machine."""
    _settle(lab, probes)
    lab.network.cut(PREFERRED)
    cut_at = time.time_ns()
    time.sleep(CUT_S)
    worst = _worst(lab, probes, cut_at)
    sender_gap = probes.sample().sender_gap / 1e6
    lab.network.mend(PREFERRED)
    lab.say(f"a cut: {worst:.1f} ms; the sender's longest gap was {sender_gap:.1f} ms")
    return worst, sender_gap


def _worst(lab: BesideLab, probes: Probes, failed_at: int) -> float:
    lab.processes.wait("the flows to return", lambda: probes.all_arrive_by(BACKUP), limit_s=300)
    found = outages(probes.sample(), failed_at, BACKUP.name, probes.recent_ns)
    return round(max(each.ms for each in found), 1)


def targets(case: Case) -> Iterator[Target]:
    if "silent_ms" in case:
        worst = max(case["silent_ms"])
        each = ", ".join(f"{ms:.1f}" for ms in case["silent_ms"])
        yield f"a silent failure <= {SILENT_MS} ms", f"{each} ms", worst <= SILENT_MS
        remote = f"{case['remote_ms']:.0f} ms, {case['withdrawals']:,} withdrawals"
        yield f"a remote failure <= {REMOTE_MS} ms", remote, case["remote_ms"] <= REMOTE_MS
    if case["prefixes"] >= MILLION:
        memory = case["controller_mb"]
        yield f"the controller <= {MEMORY_MB} MB", f"{memory} MB", memory <= MEMORY_MB


def _steps(cases: dict[str, Case]) -> Table:
    steps = Table("case", box=box.SIMPLE_HEAD, title="A remote failure: ms from its start")
    for column in ("first report", "inferred", "rules", "worst outage", "sender's gap"):
        steps.add_column(column, justify="right")
    keys = "first_read_after_ms", "inferred_after_ms", "installed_after_ms"
    for name, case in cases.items():
        if "remote_ms" in case:
            reroute: Case = next((each for each in case["reroutes"] if each["correct"]), {})
            times = *map(reroute.get, keys), case["remote_ms"], case["sender_gap_ms"]
            steps.add_row(name, *map(figure, times))
    return steps


def report(cases: dict[str, Case]) -> bool:
    costs = Table("case", box=box.SIMPLE_HEAD, title="What the copies cost")
    for column in (
        *("prefixes", "protected", "router alone, MB", "with copies, MB"),
        *("load alone, s", "then the copies, s", "controller, MB"),
    ):
        costs.add_column(column, justify="right")
    for name, case in cases.items():
        sides = case["alone"], case["copies"]
        figures = case["prefixes"], case["protected"], *(side["router_mb"] for side in sides)
        times = (f"{side['load_s']:.1f}" for side in sides)
        costs.add_row(name, *(f"{n:,}" for n in figures), *times, str(case["controller_mb"]))
    if (steps := _steps(cases)).row_count:
        Console(width=160).print(steps)
    return in_lab.report(costs, {name: [*targets(case)] for name, case in cases.items()}, width=160)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=("outages", "memory"), action="append")
    parser.add_argument("--router", choices=FEEDS, action="append", help="default: both")
    parser.add_argument("--switch", choices=SWITCHES, action="append", help="default: both")
    parser.add_argument("--table", type=Path, default=REAL_TABLE, help="for the outages")
    parser.add_argument("--prefixes", type=int, help="generate this many, for both cases")
    parser.add_argument("--cuts", type=int, default=5)
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-beside")
    arguments = parser.parse_args()
    if arguments.cuts < 1:
        parser.error("--cuts must be at least 1")
    machine.check("bird", "vtysh")
    switches = arguments.switch or dict.fromkeys([default_kind(), "embedded"])

    cases = {}
    for kind in arguments.case or ("outages", "memory"):
        if kind == "memory":
            table, link = generated.generate(arguments.prefixes or MILLION), None
        elif arguments.prefixes:
            table = far_links.behind_trunk(generated.generate(arguments.prefixes))
            link = far_links.choose(table, far_links.TRUNK, seed=0)
        else:
            table = tables.read(arguments.table, progress.warn)
            link = far_links.choose(table, None, seed=0)
        for switch in list(switches)[: 1 if kind == "memory" else None]:
            for router in arguments.router or FEEDS:
                name = f"{kind}-{router}-{switch}"
                output = arguments.output.absolute() / name
                settings = Settings(switch, output, _BFD, patient_bfd=True, beside=FEEDS[router])
                if link:
                    settings = replace(settings, echo=ECHO, hold_down_s=_HOLD_DOWN_S)
                cases[name] = isolation.run(measure, table, settings, link, arguments.cuts)
                (output / "case.json").write_text(json.dumps(cases[name], indent=1))
    return 0 if report(cases) else 1


if __name__ == "__main__":
    with exiting_on_error():
        sys.exit(main())
