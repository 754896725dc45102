"""The default chooser: it searches for the price of an entry at which the best choice fits."""

from collections.abc import Callable

import numpy as np

from supercharger.core.cache.chooser.regions import Labelled
from supercharger.core.cache.chooser.trie import Solution, Trie

HELD_PRICE = 0.8
"""An entry that the router holds already costs this much of a new one. That is a change's cost."""

_ATTEMPTS = 6
_NEAR = 1.1
_CLOSE_ENOUGH = 0.998
_FINEST_STEP = 1 + 1e-6
_CHEAPEST = 1e-13
"""As a share of all bytes. Below it, a price is lost in the rounding of the sums."""


def optimal(trie: Trie, room: int, held: Labelled, max_evictions: int) -> Labelled:
    if room <= 0 or not trie.weight:
        return held.only(np.zeros(len(held.prefixes), bool))
    floor, ceiling = trie.weight * _CHEAPEST, trie.weight * 2

    def fit(least_new_price: float) -> Labelled:
        def solve(price: float) -> Solution:
            return trie.solve(max(price, least_new_price), price * HELD_PRICE)

        return _search(solve, lambda entries: len(entries.prefixes), room, ceiling / room, floor)[1]

    # What the router holds, less the entries that serve nothing or no longer fit.
    unchanged = trie.solve(ceiling, floor).entries
    if len(unchanged.prefixes) > room:
        unchanged = fit(ceiling)
    best = fit(0)
    if _not_in(unchanged, best) <= max_evictions:
        return best

    # Too much would change. New entries get dearer, until only the most useful ones come in.
    allowed = max_evictions + room - len(unchanged.prefixes)
    if not allowed:
        return unchanged
    price, _ = _search(
        lambda price: trie.solve(price, floor),
        lambda entries: _not_in(entries, held),
        allowed,
        ceiling / allowed,
        floor,
    )
    # Making room for those can take out more than comes in, so the price may have to rise further.
    best, too_low, enough = unchanged, None, None
    for _ in range(_ATTEMPTS):
        entries = fit(price)
        if _not_in(unchanged, entries) > max_evictions:
            too_low = price
        else:
            best, enough = entries, price
        if too_low is None or (enough and enough < too_low * _NEAR):
            break
        price = (too_low * enough) ** 0.5 if enough else too_low * 2
    return best


def _not_in(entries: Labelled, others: Labelled) -> int:
    if not len(others.prefixes):
        return len(entries.prefixes)
    at = np.minimum(np.searchsorted(others.prefixes, entries.prefixes), len(others.prefixes) - 1)
    known = (others.prefixes[at] == entries.prefixes) & (others.labels[at] == entries.labels)
    return int(np.count_nonzero(~known))


def _search(
    solve: Callable[[float], Solution],
    count: Callable[[Labelled], int],
    limit: int,
    high: float,
    floor: float,
) -> tuple[float, Labelled]:
    """The lowest price at which the count is within the limit. At `high` it is."""
    best, low, step = solve(high), None, 8
    while best.missed and count(best.entries) < limit * _CLOSE_ENOUGH:
        if high <= (low or floor) * _FINEST_STEP:
            break
        price = max(high / step, floor) if low is None else (low * high) ** 0.5
        step *= 2
        solution = solve(price)
        if count(solution.entries) <= limit:
            high, best = price, solution
        else:
            low = price
    return high, best.entries
