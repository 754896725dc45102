"""The preferred peer's link is cut. How long is each flow's traffic lost?"""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from supercharger.errors import InputError, RunError
from supercharger.model import Prefix
from supercharger_lab import flows, isolation, progress
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.flows import Flow
from supercharger_lab.lab import Lab, NotConvergedError
from supercharger_lab.outages import outages
from supercharger_lab.probes import Probes
from supercharger_lab.results import Measurement, Result
from supercharger_lab.settings import Settings, Side
from supercharger_lab.tables import Table

_STRAGGLERS_S = 10
"""How long flows get to come back after the router has converged."""


def run(table: Table, settings: Settings, *, during_load: bool = False) -> Result:
    """With `during_load`, the cut comes when just over half of the backup's table has arrived."""
    prefixes, candidates = table.prefixes(), table.shared()
    held_from = None
    if during_load:
        if len(candidates) < 2:
            raise InputError("--during-load needs at least two prefixes that both peers announce.")
        half = len(candidates) // 2
        candidates, held_from = candidates[:half], candidates[half]
    probed = flows.choose(candidates, prefixes, settings.flows)
    sides = {
        side: isolation.run(partial(_measure, side, table, settings, probed, held_from))
        for side in settings.sides
    }
    return Result("failover", table.name, len(prefixes), settings, sides)


def _measure(
    side: Side, table: Table, settings: Settings, probed: Sequence[Flow], held_from: Prefix | None
) -> Measurement:
    lab = Lab(side, table, settings)
    loaded = _load(lab, table, held_from)
    converged = lab.next_hops_for((), table.backup.routes)
    probes = Probes(lab.processes, lab.network, probed, settings.probe_interval_ms)
    lab.processes.wait(
        f"all flows to go by {PREFERRED.name}", lambda: probes.all_arrive_by(PREFERRED)
    )

    probes.restart()
    lab.processes.wait(
        "traffic before the cut", lambda: all(flow.packets >= 20 for flow in probes.sample().flows)
    )
    false_failures = lab.bfd_failures()
    if held_from is not None:
        lab.players[BACKUP].play()
        lab.processes.wait(
            "the load to go on", lambda: lab.routes_from(BACKUP) > loaded, every_s=0.005
        )
    if not probes.all_arrive_by(PREFERRED):
        raise RunError(
            f"Flows left {PREFERRED.name} before its link was cut, so there is nothing to measure. "
            f"The logs are in {lab.processes.logs}."
        )
    lab.network.cut(PREFERRED)
    cut = time.time_ns()
    details: dict[str, object] = {}
    if held_from is not None:
        details["backup_routes"] = {
            "at_cut": lab.routes_from(BACKUP),
            "total": len(table.backup.routes),
        }
    lab.say(f"cut the link of {PREFERRED.name}; measuring until the router has converged")

    converged_s = None
    try:
        converged_s = lab.converge(converged) - cut / 1e9
    except NotConvergedError as error:
        progress.warn(str(error))
    with suppress(RunError):
        # Flows that stay away are a result, and are counted below.
        lab.processes.wait("flows", lambda: probes.all_arrive_by(BACKUP), limit_s=_STRAGGLERS_S)
    sample = probes.sample()
    if lab.controller:
        details["switch_failover"] = lab.controller.ask("switch")["switches"][0]["last_failover"]
    return Measurement(
        flows=outages(sample, cut, BACKUP.name, probes.recent_ns),
        converged_s=converged_s,
        # The cut itself accounts for one.
        false_bfd_failures=max(false_failures, lab.bfd_failures() - 1),
        sender_gap_ms=sample.sender_gap / 1e6,
        sink_drops=sample.sink_drops,
        details=details,
    )


def _load(lab: Lab, table: Table, held_from: Prefix | None) -> int:
    """Play the tables and wait for the router. Return how many routes the backup has sent."""
    backup = [p for p in table.backup.routes if held_from is None or p < held_from]
    lab.say(f"the peers play {len(table.preferred.routes):,} and {len(backup):,} routes")
    lab.players[PREFERRED].play()
    lab.players[BACKUP].play(before=held_from)
    lab.converge(lab.next_hops_for(table.preferred.routes, backup))
    # The router alone keeps its second-best routes out of its FIB.
    lab.processes.wait("the backup's routes", lambda: lab.routes_from(BACKUP) == len(backup))
    lab.wait_for_sessions()
    return len(backup)
