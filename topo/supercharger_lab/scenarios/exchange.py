"""An exchange: A's traffic follows the policies, and then an AS link behind B fails."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from supercharger.errors import InputError
from supercharger.model.addresses import Prefix, of_family
from supercharger.model.routes import Attributes
from supercharger_lab import progress
from supercharger_lab.exchange import steering
from supercharger_lab.exchange.lab import ExchangeLab
from supercharger_lab.infra import isolation
from supercharger_lab.inputs import far_links, flows
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Feed, Table
from supercharger_lab.measure import reroutes
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.scenarios.remote_failure import fail_link
from supercharger_lab.settings import Settings, Side

_PORTS = 22, 80, 4321, 4322
_EXPECTED = {
    "b_is_best": {"22": "B", "80": "B", "4321": "C1", "4322": "C2"},
    "c_is_best": {"22": "C1", "80": "B", "4321": "C1", "4322": "C2"},
}


def run(table: Table, settings: Settings, link: FarLink, rate: int | None) -> Result:
    """`rate` is in withdrawals a second. Without one, B sends them as fast as it can."""
    prefixes = table.prefixes()
    # Only where C is the best way does the policy for port 80 change anything.
    (contrary,) = flows.choose(table.shared(), prefixes, 1)
    candidates = [prefix for prefix in link.avoidable if prefix != contrary.prefix]
    shared = [prefix for prefix in candidates if prefix in table.backup.routes]
    # With both families, each case is tried in another.
    shared = of_family(shared, settings.families[-1])
    if not shared:
        raise InputError(f"{table.name}: this takes two prefixes that both peers announce.")
    probed = flows.across(table, settings.flows, candidates)
    steered = *flows.choose(shared, prefixes, 1), contrary
    table = ranked(table, contrary.prefix)
    if no_burst := far_links.why_no_burst(link, rate):
        progress.warn(no_burst)
    sides = {
        side: isolation.run(_measure, side, table, settings, probed, steered, link, rate)
        for side in settings.sides
    }
    notes, violations = [], []
    if ours := sides.get(Side.SUPERCHARGED):
        for case, exits in ours.details["exits"].items():
            ways = ", ".join(f"{port} by {router}" for port, router in exits.items())
            notes.append(f"Where {case[0].upper()} has the best route, TCP ports went: {ways}.")
        if ours.details["exits"] != _EXPECTED:
            violations.append("Traffic did not follow the policies.")
        notes.append(reroutes.describe(ours.details["reroutes"], no_burst))
    details = {"link": link.ends, "withdrawals": len(link.withdrawn), "withdrawals_per_s": rate}
    return Result(
        "exchange",
        table.name,
        len(prefixes),
        settings,
        sides,
        details,
        notes,
        violations,
        by_bfd=False,
    )


def ranked(table: Table, c_is_best: Prefix) -> Table:
    """A route server has no local preference, so whoever is to lose prepends its AS."""

    @cache
    def longer(attributes: Attributes, asn: int, than: int) -> Attributes:
        path = attributes.as_path
        return attributes._replace(as_path=(asn,) * (than + 1 - len(path)) + path)

    b, c = (Feed(feed.asn, dict(feed.routes)) for feed in (table.preferred, table.backup))
    for prefix in table.shared():
        winner, loser = (c, b) if prefix == c_is_best else (b, c)
        than = len(winner.routes[prefix].as_path)
        loser.routes[prefix] = longer(loser.routes[prefix], loser.asn, than)
    return replace(table, preferred=b, backup=c)


def _measure(
    side: Side,
    table: Table,
    settings: Settings,
    probed: Sequence[Flow],
    steered: tuple[Flow, ...],
    link: FarLink,
    rate: int | None,
) -> Measurement:
    _, contrary = steered
    lab = ExchangeLab(side, table, settings)
    lab.join(lab.next_hops(table.preferred.routes, contrary.prefix))
    exits = {
        case: steering.exits(lab, flow.address, _PORTS)
        for case, flow in zip(_EXPECTED, steered, strict=True)
    }
    converged = lab.next_hops(table.preferred.routes.keys() - link.withdrawn, contrary.prefix)
    return fail_link(lab, probed, link, rate, converged).adding(exits=exits)
