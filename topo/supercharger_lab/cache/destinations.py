"""Where the skewed traffic goes, and by which peer the full table sends it there."""

import random
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from supercharger.model.addresses import Address, first_address, host_prefix, last_address
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.tables import Feed, Table, is_routable, longest_match

MOST = 50_000
_BACKUP_ONLY_SHARE = 0.2
_UNROUTED_SHARE = 0.02


class Destination(NamedTuple):
    address: Address
    peer: str | None
    """None if it has no route, and must be dropped."""


def with_two_exits(table: Table, seed: int) -> Table:
    """The preferred peer lacks a fifth of the origins. If all left by it, none could go astray."""
    rng = random.Random(seed)
    routes = table.preferred.routes
    kept = {each: rng.random() >= _BACKUP_ONLY_SHARE for each in dict.fromkeys(routes.values())}
    first = min(routes)
    fewer = {
        prefix: each
        for prefix, each in routes.items()
        if kept[each] or prefix == first or prefix not in table.backup.routes
    }
    return replace(table, preferred=Feed(table.preferred.asn, fewer))


def choose(table: Table, seed: int) -> list[Destination]:
    """One address in each of many prefixes, and some with no route just beside them.

    A cache errs where neighbours differ, so prefixes that leave by the backup get their share even
    in a table that has few.
    """
    rng = random.Random(seed)
    prefixes, preferred = table.prefixes(), table.preferred.routes
    others = [prefix for prefix in prefixes if prefix not in preferred]
    sample = rng.sample(others, min(len(others), int(MOST * _BACKUP_ONLY_SHARE)))
    sample += rng.sample(sorted(preferred), min(len(preferred), MOST - len(sample)))
    rng.shuffle(sample)
    routed = [
        Destination(address, (PREFERRED if prefix in preferred else BACKUP).name)
        for prefix in sample
        if (address := flows.own_address(prefix, prefixes)) is not None
    ]
    known = set(prefixes)
    beside = dict.fromkeys(a for p in sample for a in (first_address(p) - 1, last_address(p) + 1))
    unrouted = (
        Destination(address, None)
        for address in beside
        if is_routable(host_prefix(address)) and longest_match(host_prefix(address), known) is None
    )
    return [*routed, *islice(unrouted, 1 + int(len(routed) * _UNROUTED_SHARE))]


def ranking(destinations: list[Destination], hot_set: int) -> list[int]:
    """The places in `destinations`, the busiest first. Those with no route come last."""
    places = list(range(len(destinations)))
    random.Random(hot_set).shuffle(places)
    return sorted(places, key=lambda place: destinations[place].peer is None)
