"""The chooser of May's thesis: the busiest prefixes first, each with those that it would hide."""

import numpy as np

from supercharger.core.cache.chooser.regions import Labelled, Load, Regions, ends
from supercharger.core.cache.full_table import LOCAL, MISS


def greedy(regions: Regions, load: Load, room: int, held: Labelled, max_evictions: int) -> Labelled:
    prefixes, labels = table = regions.table
    load = regions.routed(load)
    octets = np.bincount(regions.owner[regions.region(load.addresses)], load.octets, len(prefixes))
    cached = np.isin(prefixes, held.prefixes[held.labels != MISS])
    order = np.lexsort((~cached, -octets))
    order = order[(labels[order] > LOCAL) & (prefixes[order] & 0xFF > 0)]
    # All but the quietest of what the router holds keep their place.
    staying = order[cached[order]]
    order = np.concatenate([staying[: max(len(staying) - max_evictions, 0)], order])

    # What a prefix covers follows it in the table. One with its parent's label is never hidden.
    stops = np.searchsorted(prefixes, ends(prefixes, regions.bits) << 8)
    needed = labels != np.append(labels, MISS)[regions.parent]
    locals_before = np.append(0, np.cumsum(labels == LOCAL))
    chosen = np.zeros(len(prefixes), bool)
    for index in order[locals_before[stops[order]] == locals_before[order]]:
        if room <= 0:
            break
        below = slice(index + 1, stops[index])
        cost = 1 + int(np.count_nonzero(needed[below]))
        if not chosen[index] and cost <= room:
            room -= cost
            chosen[index] = True
            chosen[below] |= needed[below]
            needed[index : stops[index]] = False
    return table.only(chosen)
