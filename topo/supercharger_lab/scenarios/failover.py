"""The preferred peer's link is cut. How long is each flow's traffic lost?"""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from supercharger.config.echo import Echo
from supercharger.errors import InputError
from supercharger.model.addresses import Prefix
from supercharger_lab.addresses import BACKUP, PEERS
from supercharger_lab.beside.lab import lab_for
from supercharger_lab.infra import isolation
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.measure import passing
from supercharger_lab.measure.fib import VIRTUAL
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.trial import Trial
from supercharger_lab.settings import WITH_ECHOES, Settings, Side

_FLOWS_WITH_ECHOES = 10


def run(
    table: Table,
    settings: Settings,
    *,
    during_load: bool = False,
    updates: int = 0,
    third: Echo | None = None,
) -> Result:
    """With `during_load`, the cut comes when just over half of the backup's table has arrived.

    Before the cut, so many single `updates` are timed on their way through the controller.
    `third` are the echoes of a further supercharged run.
    """
    prefixes, candidates = table.prefixes(), table.recoverable()
    held_from = None
    if during_load:
        if len(shared := table.shared()) < 2:
            raise InputError("--during-load needs at least two prefixes that both peers announce.")
        # A cover sorts before what it covers, so it is in the first half too.
        held_from = shared[len(shared) // 2]
        candidates = [prefix for prefix in candidates if prefix < held_from]
    probed = flows.across(table, settings.flows, candidates)
    sides: dict[str, Measurement] = {
        side: isolation.run(measure, side, table, settings, probed, held_from, updates)
        for side in settings.sides
    }
    notes = []
    if third:
        # Its outage is shorter than the others' time between probes.
        few = min(settings.flows, _FLOWS_WITH_ECHOES)
        fine = replace(settings, echo=third, label=WITH_ECHOES, flows=few, probe_interval_ms=1)
        probed = flows.across(table, few, candidates)
        sides[WITH_ECHOES] = isolation.run(
            measure, Side.SUPERCHARGED, table, fine, probed, held_from
        )
        notes.append(
            f"Echoes: {third.interval_ms:g} ms x {third.multiplier}, with a probe every 1 ms."
        )
    return Result("failover", table.name, len(prefixes), settings, sides, notes=notes)


def measure(
    side: Side,
    table: Table,
    settings: Settings,
    probed: Sequence[Flow],
    held_from: Prefix | None = None,
    updates: int = 0,
) -> Measurement:
    lab = lab_for(side, table, settings)
    started = lab.controller and lab.controller.usage()
    loaded = lab.load(held_from)
    usage = {"started": started, "loaded": lab.controller and lab.controller.usage()}
    details: dict[str, object] = {
        "load_s": round(lab.load_s, 2),
        "load_fib_changes": lab.load_changes,
    }
    if lab.controller:
        details["protected_prefixes"] = lab.fib.next_hops[VIRTUAL]
    if lab.controller and updates:
        delays = passing.measure(lab, table, updates)._asdict()
        details["update_ms"] = {way: _spread(each) for way, each in delays.items()}
    converged = lab.next_hops_for((), table.backup.routes)
    trial = Trial(lab, probed)
    if held_from is not None:
        lab.players[BACKUP].play()
        lab.processes.wait(
            "the load to go on", lambda: lab.routes_from(BACKUP) > loaded, every_s=0.005
        )
    cut = trial.cut_preferred()
    if held_from is not None:
        details["backup_routes"] = {
            "at_cut": lab.routes_from(BACKUP),
            "total": len(table.backup.routes),
        }
    orphaned = settings.orphaned(side)
    # Nobody is left to tell the router, and each BFD session has ended with the controller.
    converge = None if orphaned else partial(lab.converge, converged)
    ended = (len(PEERS) if orphaned else 1) * len(settings.families)
    measured = trial.finish(cut, converge, BACKUP, true_bfd_failures=ended)
    if lab.controller:
        details["switch_failover"] = lab.controller.last_failover()
        details["first_seen_by"] = lab.controller.ask("peers")["peers"][0].get("first_seen_by")
        details["speaker"] = settings.speaker
        details["controller"] = usage | {"converged": lab.controller.usage()}
    return measured.adding(**details)


def _spread(delays: Sequence[float]) -> dict[str, float]:
    cuts = statistics.quantiles(delays, n=100, method="inclusive")
    figures = {"count": len(delays), "median": cuts[49], "p99": cuts[98], "max": max(delays)}
    return {name: round(value, 2) for name, value in figures.items()}
