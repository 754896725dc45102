"""One of two switches dies, or a peer loses its link to one. Traffic must keep its peer."""

import time
from collections.abc import Sequence
from functools import partial

from supercharger_lab.addresses import PREFERRED
from supercharger_lab.infra import isolation
from supercharger_lab.infra.redundancy import LINK_PORT, SECOND_SWITCH, SWITCH, Redundancy
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.trial import Trial
from supercharger_lab.settings import Settings, Side

_AFTERMATH_S = 2.0
"""Traffic is watched for this long, and until BFD has had its say."""


def run(table: Table, settings: Settings, *, one_link: bool) -> Result:
    prefixes = table.prefixes()
    probed = flows.across(table, settings.flows)
    measured = isolation.run(_measure, table, settings, probed, one_link)
    found, packets = measured.details, measured.details["packets"]
    notes = [
        f"{packets['lost']:,} packets were lost and {packets['duplicates']:,} came twice. "
        f"{found['crossed_link']:,} frames crossed the link between the switches.",
        f"Peers taken for dead: {found['peer_failures']}. "
        f"Changes of the router's FIB: {found['fib_changes']:,}.",
    ]
    violations = [f"{packets['duplicates']:,} packets came twice."] if packets["duplicates"] else []
    sides, details = {Side.SUPERCHARGED: measured}, {"one_link": one_link}
    size = len(prefixes)
    return Result(
        "switch-failure",
        table.name,
        size,
        settings,
        sides,
        details,
        notes,
        violations,
        by_bfd=False,
    )


def _measure(
    table: Table, settings: Settings, probed: Sequence[Flow], one_link: bool
) -> Measurement:
    lab = Lab(Side.SUPERCHARGED, table, settings, Redundancy(two_switches=True))
    (controller,), network = lab.controllers, lab.network
    lab.load()
    unchanged = lab.next_hops_for(table.preferred.routes, table.backup.routes)
    trial = Trial(lab, probed)
    network.arm_aggregates()

    def counts() -> dict[str, int]:
        return {
            "crossed_link": network.frames_received(SECOND_SWITCH, LINK_PORT),
            "peer_failures": sum(peer["failures"] for peer in controller.ask("peers")["peers"]),
            "fib_changes": lab.fib.count_changes(),
        }

    lab.processes.wait("both switches", controller.switches_are_well)
    before = counts()
    trial.check_undisturbed()
    failed_at = time.time_ns()
    if one_link:
        network.set_first_link(PREFERRED, up=False)
        lab.say(f"cut the link of {PREFERRED.name} to the first switch")
    else:
        lab.datapaths.kill(SWITCH)
        lab.say("killed the first switch")
    time.sleep(_AFTERMATH_S + settings.bfd.detection_ms / 1000)
    converge = partial(lab.converge, unchanged)
    measured = trial.finish(failed_at, converge, PREFERRED, true_bfd_failures=0)
    return measured.adding(**{key: count - before[key] for key, count in counts().items()})
