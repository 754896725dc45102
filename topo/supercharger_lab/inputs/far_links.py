"""An AS link behind the preferred peer: which one fails, and what that takes away."""

import random
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from supercharger.config.swift import SwiftConfig
from supercharger.core.routing.as_links import Link, crosses, format_link, link_between
from supercharger.errors import InputError
from supercharger.model.addresses import Prefix
from supercharger.model.routes import AsPath, Attributes
from supercharger_lab.inputs.tables import Feed, Table, longest_match

TRUNK: Link = (64502, 64503)
"""The link that `behind_trunk` adds."""

_BYPASS_EVERY = 50


@dataclass(frozen=True)
class FarLink:
    ends: Link
    withdrawn: list[Prefix]
    """The preferred peer's prefixes that cross it, shuffled."""
    avoidable: list[Prefix]
    """Those whose traffic then goes round it by the other peer, if only by a cover. Sorted."""


def parse(text: str) -> Link:
    match = re.fullmatch(r"\s*(?:AS)?(\d{1,10})\s*[-\u2013]\s*(?:AS)?(\d{1,10})\s*", text, re.I)
    if not match or int(match[1]) == int(match[2]):
        raise InputError(f"--link: {text!r} is not a link between two ASes, such as 701-15169.")
    return link_between(int(match[1]), int(match[2]))


def behind_trunk(table: Table) -> Table:
    """The preferred peer reaches nearly all of the table over one link, two ASes away.

    One prefix in fifty branches off before it, so that the link in front carries more than it does
    and can be told from it.
    """
    longer: dict[tuple[Attributes, bool], Attributes] = {}
    routes = {}
    for index, (prefix, attributes) in enumerate(table.preferred.routes.items(), 1):
        key = attributes, index % _BYPASS_EVERY == 0
        if key not in longer:
            peer, *rest = attributes.as_path
            trunk = TRUNK[:1] if key[1] else TRUNK
            longer[key] = attributes._replace(as_path=(peer, *trunk, *rest))
        routes[prefix] = longer[key]
    return replace(table, preferred=Feed(table.preferred.asn, routes))


def choose(table: Table, named: Link | None, seed: int) -> FarLink:
    """The named link, or the one that most of the preferred peer's routes cross."""
    ends = named or _biggest(table)
    preferred, backup = table.preferred.routes, table.backup.routes
    paths = {attributes.as_path for routes in (preferred, backup) for attributes in routes.values()}
    broken = {path for path in paths if crosses(path, ends)}
    withdrawn = sorted(prefix for prefix, route in preferred.items() if route.as_path in broken)
    kept = preferred.keys() - withdrawn
    left = kept | backup.keys()
    avoidable = [
        prefix
        for prefix in withdrawn
        if (match := longest_match(prefix, left)) is not None
        and match not in kept
        and backup[match].as_path not in broken
    ]
    where = f"{table.name}: the link {format_link(ends)}"
    if not withdrawn:
        raise InputError(
            f"{where} is in no route of the preferred peer, AS{table.preferred.asn}. "
            f"Its biggest link is {format_link(_biggest(table))}."
        )
    if not avoidable:
        raise InputError(f"{where} cannot be avoided: AS{table.backup.asn} has no way round it.")
    random.Random(seed).shuffle(withdrawn)
    return FarLink(ends, withdrawn, avoidable)


def why_no_burst(link: FarLink, rate: int | None) -> str | None:
    """Why Swift, as it is set by default, will leave this failure to BGP."""
    swift = SwiftConfig()
    if len(link.withdrawn) < swift.infer_every:
        return (
            f"The table is too small for a burst: {len(link.withdrawn):,} prefixes cross "
            f"{format_link(link.ends)}, and Swift infers a link from {swift.infer_every:,} "
            "withdrawals. Expect no reroute."
        )
    if rate and rate * swift.window_s < swift.burst_start:
        return (
            f"--rate {rate} is too slow for a burst, which takes {swift.burst_start:,} "
            f"withdrawals in {swift.window_s:g} s. Expect no reroute."
        )
    return None


def _biggest(table: Table) -> Link:
    loads: Counter[Link] = Counter()
    for path, prefixes in Counter(each.as_path for each in table.preferred.routes.values()).items():
        loads.update(dict.fromkeys(_links(path), prefixes))
    if not loads:
        raise InputError(f"{table.name}: no path of AS{table.preferred.asn} has a link to fail.")
    return min(loads, key=lambda link: (-loads[link], link))


def _links(path: AsPath) -> set[Link]:
    return {
        link_between(one, other)
        for one, other in pairwise(path)
        if isinstance(one, int) and isinstance(other, int) and one != other
    }
