"""Chooses the addresses that are probed."""

import bisect
import random
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    first_address,
    host_prefix,
    last_address,
    of_family,
)
from supercharger_lab.inputs.tables import Table, is_routable


class Flow(NamedTuple):
    prefix: Prefix
    address: Address


def across(table: Table, count: int, candidates: Sequence[Prefix] | None = None) -> list[Flow]:
    """By default the candidates are all that the router alone recovers from a loss of the
    preferred peer. If some have only that peer's route, one of them is among the flows."""
    if candidates is None:
        candidates = table.recoverable()
    single = [prefix for prefix in candidates if prefix not in table.backup.routes]
    prefixes, families = table.prefixes(), [f for f in Family if of_family(candidates, f)]
    chosen = []
    # The families get equal shares, however few prefixes one of them has.
    for index, family in enumerate(families or [Family.IPV4]):
        share = len(range(index, count, len(families) or 1))
        chosen += choose(of_family(candidates, family), prefixes, share, of_family(single, family))
    return chosen


def choose(
    candidates: Sequence[Prefix], table: Sequence[Prefix], count: int, rare: Sequence[Prefix] = ()
) -> list[Flow]:
    """Flows to the first candidate, the last, a `rare` one, and a seeded sample of the rest.

    The lists are sorted. A candidate that longer prefixes hide entirely cannot be probed and is
    passed over. If candidates run short, several flows share one.
    """

    def flows(prefixes: Iterable[Prefix], wanted: int) -> list[Flow]:
        found: list[Flow] = []
        for prefix in prefixes:
            if len(found) == wanted:
                break
            if (address := own_address(prefix, table)) is not None:
                found.append(Flow(prefix, address))
        return found

    ends = {*flows(candidates, 1), *flows(reversed(candidates), 1), *flows(rare, 1)}
    if not ends:
        raise InputError(
            "No prefix of this table can be probed: those that could fail over are all hidden "
            "by longer ones that could not."
        )
    rest = sorted(set(candidates) - {flow.prefix for flow in ends})
    random.Random(0).shuffle(rest)
    chosen = [*sorted(ends), *flows(rest, max(0, count - len(ends)))]
    return sorted(chosen[index % len(chosen)] for index in range(count))


def own_address(prefix: Prefix, table: Sequence[Prefix]) -> Address | None:
    """An address whose longest match in the sorted `table` is `prefix`, if there is one."""
    start, last = first_address(prefix), last_address(prefix)
    end = last
    for index in range(bisect.bisect_right(table, prefix), len(table)):
        inner = table[index]
        if first_address(inner) > start:
            end = min(last, first_address(inner) - 1)
            break
        start = max(start, last_address(inner) + 1)
        if start > last:
            return None
    # The second address looks more like a host's than the first.
    address = min(start + 1, end)
    # That of a default route would be a martian.
    return address if is_routable(host_prefix(address)) else None
