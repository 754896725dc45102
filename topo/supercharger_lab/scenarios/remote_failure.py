"""An AS link behind the preferred peer fails. BFD sees nothing, and withdrawals trickle in."""

from collections.abc import Sequence
from functools import partial

from supercharger.core.routing.as_links import format_link
from supercharger_lab import progress
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.beside.lab import lab_for
from supercharger_lab.infra import isolation
from supercharger_lab.inputs import far_links, flows
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure import reroutes
from supercharger_lab.measure.fib import Expected
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.trial import Trial
from supercharger_lab.nodes import blackhole
from supercharger_lab.settings import Settings, Side


def run(table: Table, settings: Settings, link: FarLink, rate: int | None) -> Result:
    """`rate` is in withdrawals a second. Without one, the peer sends them as fast as it can."""
    prefixes = table.prefixes()
    probed = flows.across(table, settings.flows, link.avoidable)
    no_burst = far_links.why_no_burst(link, rate)
    if no_burst:
        progress.warn(no_burst)
    sides = {
        side: isolation.run(_measure, side, table, settings, probed, link, rate)
        for side in settings.sides
    }
    notes = [f"The link {format_link(link.ends)} took {len(link.withdrawn):,} routes with it."]
    if Side.SUPERCHARGED in sides:
        notes.append(reroutes.describe(sides[Side.SUPERCHARGED].details["reroutes"], no_burst))
    details = {"link": link.ends, "withdrawals": len(link.withdrawn), "withdrawals_per_s": rate}
    return Result(
        "remote-failure", table.name, len(prefixes), settings, sides, details, notes, by_bfd=False
    )


def _measure(
    side: Side,
    table: Table,
    settings: Settings,
    probed: Sequence[Flow],
    link: FarLink,
    rate: int | None,
) -> Measurement:
    lab = lab_for(side, table, settings)
    lab.load()
    left = table.preferred.routes.keys() - link.withdrawn
    return fail_link(lab, probed, link, rate, lab.next_hops_for(left, table.backup.routes))


def fail_link(
    lab: Lab, probed: Sequence[Flow], link: FarLink, rate: int | None, converged: Expected
) -> Measurement:
    """Measure until the router's table has the next hops of `converged`."""
    blackhole.prepare(lab.network.node(PREFERRED), (flow.address for flow in probed))
    trial = Trial(lab, probed)
    trial.check_undisturbed()

    failed_at = lab.players[PREFERRED].lose(link.withdrawn, rate)
    lab.say(f"failed the link {format_link(link.ends)}; measuring until the router has converged")
    measured = trial.finish(
        failed_at, partial(lab.converge, converged), BACKUP, true_bfd_failures=0
    )
    if not lab.controller:
        return measured
    found = reroutes.timed(lab.controller, lab.processes.logs, link, failed_at / 1e9)
    return measured.adding(reroutes=list(found))
