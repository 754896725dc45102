"""The preferred peer's link is cut. How long is each flow's traffic lost?"""

from collections.abc import Sequence
from functools import partial

from supercharger.errors import InputError
from supercharger.model import Prefix
from supercharger_lab import flows, isolation
from supercharger_lab.addresses import BACKUP
from supercharger_lab.flows import Flow
from supercharger_lab.lab import Lab
from supercharger_lab.results import Measurement, Result
from supercharger_lab.settings import Settings, Side
from supercharger_lab.tables import Table
from supercharger_lab.trial import Trial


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
        side: isolation.run(partial(measure, side, table, settings, probed, held_from))
        for side in settings.sides
    }
    return Result("failover", table.name, len(prefixes), settings, sides)


def measure(
    side: Side, table: Table, settings: Settings, probed: Sequence[Flow], held_from: Prefix | None
) -> Measurement:
    lab = Lab(side, table, settings)
    loaded = lab.load(held_from)
    loading = lab.controller and lab.controller.usage()
    converged = lab.next_hops_for((), table.backup.routes)
    trial = Trial(lab, probed)
    if held_from is not None:
        lab.players[BACKUP].play()
        lab.processes.wait(
            "the load to go on", lambda: lab.routes_from(BACKUP) > loaded, every_s=0.005
        )
    cut = trial.cut_preferred()
    details: dict[str, object] = {
        "load_s": round(lab.load_s, 2),
        "load_fib_changes": lab.load_changes,
    }
    if held_from is not None:
        details["backup_routes"] = {
            "at_cut": lab.routes_from(BACKUP),
            "total": len(table.backup.routes),
        }
    measured = trial.finish(cut, partial(lab.converge, converged), BACKUP, true_bfd_failures=1)
    if lab.controller:
        details["switch_failover"] = lab.controller.last_failover()
        details["speaker"] = settings.speaker
        details["controller"] = {"loaded": loading, "converged": lab.controller.usage()}
    return measured.adding(**details)
