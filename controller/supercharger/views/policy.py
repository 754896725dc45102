"""Rejected routes, for `show routes` and `explain`."""

from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.import_policy import ImportPolicy
from supercharger.model.addresses import Prefix, format_prefix
from supercharger.views.routes import RejectedRow, route_row


def rejected(policy: ImportPolicy, prefix: Prefix) -> list[RejectedRow]:
    """Each as it was received."""
    return [
        _row(policy, prefix, route, route.verdict.reason, route.verdict.rule, route.verdict.why)
        for route in policy.rejected.table.get(prefix, NO_ROUTES).usable()
    ]


def withheld(policy: ImportPolicy, prefix: Prefix, participant: int) -> list[RejectedRow]:
    """The accepted routes that the export rules of the participant with this bit keep from it."""
    rows = []
    for route in policy.from_peers.table.get(prefix, NO_ROUTES).usable():
        if route.verdict.withheld & participant:
            rule = policy.filter_of(route.session.neighbour).export_rule(
                route.attributes, prefix, participant, policy.vrps
            )
            # The verdict may be a moment older than the rules.
            name = rule.name if rule else ""
            rows.append(
                _row(policy, prefix, route, "export_rule", name, f"the rule {name} withholds it")
            )
    return rows


def _row(
    policy: ImportPolicy, prefix: Prefix, route: Route, reason: str, rule: str, why: str
) -> RejectedRow:
    row = route_row(route, f"rejected: {why}", policy.rpki_state(route, prefix))
    return {**row, "prefix": format_prefix(prefix), "reason": reason, "rule": rule or reason}
