"""The search of `show routes`. It goes through the table in slices."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from math import inf
from typing import Any

from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.errors import InputError
from supercharger.model import communities
from supercharger.model.addresses import (
    Address,
    Prefix,
    around,
    end_of,
    format_address,
    format_prefix,
    host_prefix,
    parse_address,
    parse_prefix,
    prefix_family,
)
from supercharger.model.path_patterns import PathPattern
from supercharger.model.routes import Attributes
from supercharger.views import sessions
from supercharger.views.roles import View
from supercharger.views.routes import PrefixRow, RouteRow, attribute_row, route_row

DEFAULT_LIMIT = 100
_ROWS_A_SLICE = 50
_SCAN_A_SLICE = 10_000
_FILTER_A_SLICE = 200


@dataclass
class Query:
    limit: int = DEFAULT_LIMIT
    within: Prefix | None = None
    address: Address | None = None
    rejected: bool = False
    senders: list[Neighbour] | None = None
    receivers: list[Neighbour] | None = None
    path: PathPattern | None = None
    community: communities.CommunityPattern | None = None

    @property
    def filters(self) -> bool:
        return bool(self.senders or self.path or self.community)

    def fits(self, route: Route, attributes: Attributes) -> bool:
        if self.senders and route.session.neighbour not in self.senders:
            return False
        if self.path and not self.path.matches(attributes.as_path):
            return False
        carried = map(communities.parts_of, attributes.communities + attributes.large_communities)
        wanted = self.community
        return not wanted or any(communities.fits(wanted, parts) for parts in carried)


def query_of(view: View[Any], request: Mapping[str, Any]) -> Query:
    query = Query(rejected=bool(request.get("rejected")))
    try:
        query.limit = int(request.get("limit", DEFAULT_LIMIT))
        if "/" in (where := str(request.get("within") or "")):
            query.within = parse_prefix(where)
        elif where:
            query.address = parse_address(where)
        if (path := request.get("as_path")) is not None:
            query.path = PathPattern.parse(str(path))
        if (community := request.get("community")) is not None:
            query.community = communities.parse_pattern(str(community))
    except (ValueError, TypeError) as error:
        raise InputError(str(error)) from None
    if (sender := request.get("sender")) is not None:
        query.senders = sessions.named(view.engine, str(sender))
    if (receiver := request.get("receiver")) is not None:
        if query.rejected:
            raise InputError("a rejected route is sent to nobody: leave out --rejected or --to")
        query.receivers = sessions.named(view.engine, str(receiver))
    return query


class Search:
    def __init__(self, view: View[Any], client: Any, query: Query) -> None:
        self._view, self._client, self._query = view, client, query
        engine = view.engine
        self._accepted, self._rejected = engine.rib.table, engine.site.import_policy.rejected.table
        self._own = engine.site.own_rib.table
        # A participant's ports are all sent the same.
        self._receivers = {each.family: each for each in reversed(query.receivers or ())}
        self._from_router = any(each.is_router for each in query.senders or ())

    def answer(self) -> Iterator[dict[str, Any]]:
        query, left = self._query, self._query.limit or inf
        yield {"routes": [], "total": len(self._accepted), "more": False}
        low, high = (0, inf) if query.within is None else (query.within, end_of(query.within))
        costly = query.filters or self._receivers
        prefixes = self._candidates()
        while scanned := list(islice(prefixes, _FILTER_A_SLICE if costly else _SCAN_A_SLICE)):
            found = [prefix for prefix in scanned if low <= prefix < high]
            found = list(filter(self._wanted, found)) if costly else found
            shown, left = found[: int(min(left, len(found)))], left - len(found)
            for start in range(0, len(shown), _ROWS_A_SLICE):
                rows = map(self._row, shown[start : start + _ROWS_A_SLICE])
                yield {"routes": [row for row in rows if row]}
            yield {"more": left < 0}
            if left < 0:
                return

    def _candidates(self) -> Iterator[Prefix]:
        accepted, rejected, address = self._accepted, self._rejected, self._query.address
        if address is not None:
            return self._longest_match(address)
        if self._receivers:
            return chain(*[list(self._view.sent_prefixes(n)) for n in self._receivers.values()])
        if self._query.rejected:
            return iter(list(rejected))
        if self._from_router and not self._view.engine.beside:
            return iter(list(self._own))
        return chain(list(accepted), (p for p in list(rejected) if p not in accepted))

    def _longest_match(self, address: Address) -> Iterator[Prefix]:
        """And what is longer but has only rejected routes, so that no packet follows it."""
        for prefix in filter(self._wanted, around(host_prefix(address))):
            yield prefix
            refused = self._rejected.get(prefix, NO_ROUTES).routes
            if self._receivers or any(route not in refused for route in self._matches(prefix)):
                return

    def _matches(self, prefix: Prefix) -> list[Route]:
        tables = [self._rejected] if self._query.rejected else [self._accepted, self._rejected]
        tables += [self._own] * self._from_router
        known = (route for table in tables for route in table.get(prefix, NO_ROUTES).routes)
        return [r for r in known if r.session.usable and self._query.fits(r, r.attributes)]

    def _sent(self, prefix: Prefix) -> tuple[Route, Attributes] | None:
        receiver = self._receivers.get(prefix_family(prefix))
        sent = self._view.sent_to(receiver, prefix) if receiver else None
        return sent if sent and self._query.fits(*sent) else None

    def _wanted(self, prefix: Prefix) -> bool:
        return bool(self._sent(prefix) if self._receivers else self._matches(prefix))

    def _row(self, prefix: Prefix) -> PrefixRow | None:
        if self._receivers:
            sent = self._sent(prefix)
            return sent and {
                "prefix": format_prefix(prefix),
                "next_hop": format_address(sent[1].next_hop),
                "tag": None,
                "backups": [],
                "routes": [{**route_row(sent[0], None, None), **attribute_row(sent[1])}],
                "rejected": [],
            }
        view, client = self._view, self._client.of_family(prefix_family(prefix))
        row = view.prefix(client, prefix) | {"rejected": view.rejected(client, prefix)}
        if self._query.filters:
            lost = None if self._from_router else f"not offered to {client.name}"
            wanted = {
                _sign(r): r for r in (route_row(m, lost, None) for m in self._matches(prefix))
            }
            row["routes"] = [r for r in row["routes"] if wanted.pop(_sign(r), None)]
            row["rejected"] = [r for r in row["rejected"] if wanted.pop(_sign(r), None)]
            row["routes"] += wanted.values()
        return row


def _sign(row: RouteRow) -> tuple[str, ...]:
    """Tells a prefix's routes apart."""
    return row["peer"], row["next_hop"], row["as_path"], *row["communities"]
