"""The controller is killed. Does traffic notice, and is it protected again afterwards?"""

import time
from collections.abc import Sequence
from functools import partial

from supercharger_lab.addresses import BACKUP
from supercharger_lab.beside.lab import lab_for
from supercharger_lab.infra import isolation
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.trial import Trial
from supercharger_lab.settings import Settings, Side

_AFTERMATH_S = 1.0
"""Traffic is watched for this long, and until BFD has had its say, before the next step."""


def run(table: Table, settings: Settings, *, restart: bool) -> Result:
    """A standby takes over, or with `restart` the only controller is started again."""
    prefixes = table.prefixes()
    probed = flows.across(table, settings.flows)
    measured = isolation.run(_measure, table, settings, probed, restart)
    found = measured.details["controller"]
    event = "The controller had restarted" if restart else "The standby had taken over"
    note = (
        f"{event} {found['recovered_after_s']:.2f} s after the kill. Until the peer failed, "
        f"{found['lost']:,} packets were lost and the router's FIB had {found['fib_changes']:,} "
        "changes."
    )
    sides, details = {Side.SUPERCHARGED: measured}, {"restart": restart}
    return Result("controller-failure", table.name, len(prefixes), settings, sides, details, [note])


def _measure(
    table: Table, settings: Settings, probed: Sequence[Flow], restart: bool
) -> Measurement:
    lab = lab_for(Side.SUPERCHARGED, table, settings, Redundancy(standby=not restart))
    lab.load()
    primary, successor = lab.controllers[0], lab.controllers[-1]
    lab.wait_for_work(f"the {successor.name}'s tables", successor.is_loaded)
    both_peers = lab.next_hops_for(table.preferred.routes, table.backup.routes)
    one_peer = lab.next_hops_for((), table.backup.routes)
    lab.converge(both_peers)
    trial = Trial(lab, probed)
    fib_changes, bfd_failures = lab.fib.count_changes(), lab.bfd_failures()
    drops = primary.drops()
    aftermath_s = _AFTERMATH_S + settings.bfd.detection_ms / 1000

    trial.check_undisturbed()
    killed = time.time()
    primary.kill()
    lab.say("killed the controller")
    if restart:
        time.sleep(aftermath_s)
        successor.start()
        lab.wait_for_sessions()
        lab.wait_for_work("the controller's tables", successor.is_loaded)
    else:
        lab.processes.wait("the standby to take over", successor.is_primary, every_s=0.01)
    recovered_s = time.time() - killed
    time.sleep(aftermath_s)
    if restart and not settings.beside:
        lab.wait_for_work("the router to read all that it was sent", lab.router.has_read_all)
    lab.converge(both_peers)
    found = {
        "recovered_after_s": round(recovered_s, 3),
        "lost": trial.probes.sample().packets()["lost"],
        "pipeline_drops": dict(successor.drops() - drops),
        "fib_changes": lab.fib.count_changes() - fib_changes,
    }
    with_the_controller = lab.bfd_failures() - bfd_failures

    cut = trial.cut_preferred()
    converge = partial(lab.converge, one_peer)
    measured = trial.finish(
        cut, converge, BACKUP, true_bfd_failures=with_the_controller + len(settings.families)
    )
    return measured.adding(controller=found, switch_failover=successor.last_failover())
