"""Chooses the addresses that are probed."""

import bisect
import random
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from supercharger.errors import InputError
from supercharger.model import Address, Prefix, first_address, last_address


class Flow(NamedTuple):
    prefix: Prefix
    address: Address


def choose(candidates: Sequence[Prefix], table: Sequence[Prefix], count: int) -> list[Flow]:
    """Flows to the first candidate, the last, and a seeded sample of the rest, in their order.

    Both lists are sorted. A candidate that longer prefixes hide entirely cannot be probed and is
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

    ends = {*flows(candidates, 1), *flows(reversed(candidates), 1)}
    if not ends:
        raise InputError(
            "No prefix of this table can be probed: those that both peers announce are all hidden "
            "by longer ones that only one does."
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
    return min(start + 1, end)
