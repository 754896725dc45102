"""An AS link behind the preferred peer fails. BFD sees nothing, and withdrawals trickle in."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from supercharger.core.swift.links import format_link, link_between
from supercharger_lab import blackhole, far_links, flows, isolation, progress
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.far_links import FarLink
from supercharger_lab.flows import Flow
from supercharger_lab.lab import Lab
from supercharger_lab.results import Measurement, Result
from supercharger_lab.settings import Settings, Side
from supercharger_lab.tables import Table
from supercharger_lab.trial import Trial


def run(table: Table, settings: Settings, link: FarLink, rate: int | None) -> Result:
    """`rate` is in withdrawals a second. Without one, the peer sends them as fast as it can."""
    prefixes = table.prefixes()
    probed = flows.choose(link.avoidable, prefixes, settings.flows)
    no_burst = far_links.why_no_burst(link, rate)
    if no_burst:
        progress.warn(no_burst)
    sides = {
        side: isolation.run(partial(_measure, side, table, settings, probed, link, rate))
        for side in settings.sides
    }
    notes = [f"The link {format_link(link.ends)} took {len(link.withdrawn):,} routes with it."]
    if Side.SUPERCHARGED in sides:
        notes.append(_describe(sides[Side.SUPERCHARGED].details["reroutes"], no_burst))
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
    lab = Lab(side, table, settings)
    lab.load()
    left = table.preferred.routes.keys() - link.withdrawn
    converged = lab.next_hops_for(left, table.backup.routes)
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
    reroutes = lab.controller.ask("reroutes")["reroutes"]
    return measured.adding(reroutes=[_reroute(each, link, failed_at / 1e9) for each in reroutes])


def _reroute(reroute: dict[str, Any], link: FarLink, failed_at: float) -> dict[str, Any]:
    # The controller counts from the first withdrawal that it has read, and we from the first sent.
    on_the_way_ms = (reroute["started_at"] - failed_at) * 1000
    times = {
        key: None if reroute[key] is None else round(on_the_way_ms + reroute[key], 1)
        for key in ("inferred_after_ms", "installed_after_ms")
    }
    return {
        **{key: reroute[key] for key in ("link", "withdrawals", "prefixes", "rules", "packets")},
        "correct": link_between(*reroute["link"]) == link.ends,
        "first_read_after_ms": round(on_the_way_ms, 1),
        **times,
    }


def _describe(reroutes: list[dict[str, Any]], no_burst: str | None) -> str:
    lines = []
    for each in reroutes:
        installed = each["installed_after_ms"]
        lines.append(
            f"Swift named {format_link(each['link'])} from {each['withdrawals']:,} withdrawals, "
            f"{each['inferred_after_ms']:,.0f} ms after the first; "
            + (
                "it had no rule for that link."
                if installed is None
                else f"the switch had the rules after {installed:,.0f} ms."
            )
        )
    return "\n".join(lines) or no_burst or "Swift named no link."
