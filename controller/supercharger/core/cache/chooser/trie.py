"""The dynamic programme: the entries with the least missed bytes plus price of entries.

The trie's leaves are blocks of addresses with one label. A state is a node and the label that the
entries above would give it. Each label found below the node has a state, and so has MISS. All other
labels are equally wrong there, and share one. A level's states are computed at once, as arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from supercharger.core.cache.chooser.regions import (
    Floats,
    Ints,
    Labelled,
    Load,
    Regions,
    distinct,
    ranges,
)
from supercharger.core.cache.full_table import LOCAL, MISS

_LABEL_BITS = 24
_OTHER = (1 << _LABEL_BITS) - 1

JITTER = 1e-3
"""Prices differ by up to this share, or equal prefixes would all come in at the same price."""


class Solution(NamedTuple):
    entries: Labelled
    missed: float


@dataclass(slots=True)
class _Level:
    """The nodes of one depth, those with children first. States are in the order of their nodes."""

    prefixes: Ints
    weight: Floats
    price: Floats
    first_state: Ints
    states: Ints
    node: Ints
    label: Ints
    left: Ints
    right: Ints
    """For each state of an inner node, the states that it gives its children."""
    leaf_cost: Floats
    held: Ints
    """The states whose node and label are an entry in the router."""


class _Weights:
    """Bytes seen, and for bytes not seen yet a little for every prefix, spread over it evenly."""

    def __init__(self, regions: Regions, load: Load, unseen_share: float) -> None:
        self._addresses, octets = regions.routed(load)
        self._seen = np.append(0.0, np.cumsum(octets))
        self._bounds = regions.bounds.astype(float)
        sizes = np.diff(self._bounds) * (regions.labels > LOCAL)
        shares = sizes / np.maximum(np.bincount(regions.owner + 1, sizes)[regions.owner + 1], 1)
        unseen = self._seen[-1] * unseen_share if self._seen[-1] else 1.0
        self._unseen = np.append(0.0, np.cumsum(shares * unseen / max(shares.sum(), 1)))

    def between(self, starts: Ints, stops: Ints) -> Floats:
        weights: Floats = np.maximum(self._below(stops) - self._below(starts), 0)
        return weights

    def _below(self, addresses: Ints) -> Floats:
        seen = self._seen[np.searchsorted(self._addresses, addresses)]
        return np.asarray(seen + np.interp(addresses, self._bounds, self._unseen), np.float64)


def _descend(regions: Regions, held: Labelled) -> Iterator[tuple[Ints, int, Ints]]:
    """For each depth: its nodes' addresses, how many are inner, and each one's place among them."""
    changes = regions.bounds[1:-1][np.diff(regions.labels) != 0]
    # A node is split if the label changes inside it, or if the router has an entry below it.
    space, depths = 1 << regions.bits, regions.bits + 1
    cuts = distinct(np.concatenate([changes << 8 | depths, held.prefixes, [space << 8]]))
    starts: Ints = np.zeros(1, np.int64)
    for depth in range(depths):
        size = space >> depth
        after = np.searchsorted(cuts, starts << 8 | depth, "right")
        after += cuts[after] == starts << 8 | depths
        inner = (cuts[after] >> 8 < starts + size) | (depth == 0)
        order = np.concatenate([np.flatnonzero(inner), np.flatnonzero(~inner)])
        yield starts[order], int(inner.sum()), order
        if not inner.any():
            return
        starts = (starts[inner, None] + np.array([0, size // 2], np.int64)).ravel()


class Trie:
    def __init__(self, regions: Regions, load: Load, unseen_share: float, held: Labelled) -> None:
        weights = _Weights(regions, load, unseen_share)
        self._levels: list[_Level] = []
        """The deepest first."""
        below = np.zeros(0, np.int64)
        for depth, (starts, inner, order) in reversed(list(enumerate(_descend(regions, held)))):
            self._levels.append(self._level(regions, weights, held, depth, starts, inner, below))
            below = order
        self.weight = float(self._levels[-1].weight[0])

    def _level(
        self,
        regions: Regions,
        weights: _Weights,
        held: Labelled,
        depth: int,
        starts: Ints,
        inner: int,
        below: Ints,
    ) -> _Level:
        """`below` tells whose child each node of the next level is: 2n or 2n + 1 for node n."""
        leaves = starts[inner:]
        labels = regions.label(leaves)
        weight = weights.between(leaves, leaves + (1 << regions.bits >> depth)) * (labels > LOCAL)
        each = np.stack([np.full_like(labels, MISS), labels, np.full_like(labels, _OTHER)], 1)
        exists = each != LOCAL
        exists[:, 1] &= labels != MISS
        keys = (np.arange(inner, len(starts))[:, None] << _LABEL_BITS | each)[exists]
        costs = np.stack([weight, np.zeros_like(weight), np.full_like(weight, np.inf)], 1)[exists]
        left = right = np.zeros(0, np.int64)
        if inner:
            inner_keys, left, right, inner_weight = _join(self._levels[-1], below)
            keys = np.concatenate([inner_keys, keys])
            weight = np.concatenate([inner_weight, weight])

        prefixes = starts << 8 | depth
        price = 1 + JITTER * (prefixes % 65521 * 40503 % 65521 / 65521)
        price[inner:][labels == LOCAL] = np.inf
        if depth == 0:
            price[:] = np.inf
        node = keys >> _LABEL_BITS
        states = np.bincount(node)
        here = held.only(held.prefixes & 0xFF == depth)
        nodes = np.flatnonzero(np.isin(prefixes, here.prefixes))
        wanted = nodes << _LABEL_BITS | here.labels[np.searchsorted(here.prefixes, prefixes[nodes])]
        found = np.searchsorted(keys, wanted)
        first, label = np.cumsum(states) - states, keys & _OTHER
        kept = found[keys[found] == wanted]
        return _Level(prefixes, weight, price, first, states, node, label, left, right, costs, kept)

    def solve(self, new_price: float, held_price: float) -> Solution:
        """Both prices are above zero, in bytes for an entry."""
        tables: list[tuple[Floats, Floats, Floats]] = []
        best = np.zeros(0)
        for level in self._levels:
            # What each state costs if its node has no entry, and each node with its best entry.
            passing = np.concatenate([best[level.left] + best[level.right], level.leaf_cost])
            placing = np.minimum.reduceat(passing, level.first_state) + new_price * level.price
            nodes = level.node[level.held]
            keeping = passing[level.held] + held_price * level.price[nodes]
            placing[nodes] = np.minimum(placing[nodes], keeping)
            best = np.minimum(passing, placing[level.node])
            tables.append((passing, placing, keeping))

        prefixes, labels, missed = [], [], 0.0
        state = np.zeros(1, np.int64)
        for level, (passing, placing, keeping) in zip(
            self._levels[::-1], tables[::-1], strict=True
        ):
            node = level.node[state]
            placed = placing[node] < passing[state]
            state[placed] = _entry_states(level, node[placed], passing, placing, keeping)
            prefixes.append(level.prefixes[node[placed]])
            labels.append(level.label[state[placed]])
            # Below a node that misses all its bytes, or one that costs nothing, there is no entry.
            misses = (level.label[state] == MISS) & (passing[state] >= level.weight[node])
            missed += level.weight[node[misses]].sum()
            state = state[~misses & (passing[state] > 0) & (state < len(level.left))]
            state = np.concatenate([level.left[state], level.right[state]])
        return Solution(Labelled.sorting(np.concatenate(prefixes), np.concatenate(labels)), missed)


def _join(level: _Level, below: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """The parents' states, the left and the right child's state for each, and their weights."""
    place = below[level.node]
    keys = place >> 1 << _LABEL_BITS | level.label
    joined = distinct(keys)
    target = np.searchsorted(joined, keys)
    children = np.empty_like(below)
    children[below] = np.arange(len(below))
    other = (level.first_state + level.states - 1)[children]
    sides = []
    for side in 0, 1:
        states = other[side::2][joined >> _LABEL_BITS]
        own = np.flatnonzero(place & 1 == side)
        states[target[own]] = own
        sides.append(states)
    weight = level.weight[children[0::2]] + level.weight[children[1::2]]
    return joined, sides[0], sides[1], weight


def _entry_states(
    level: _Level, nodes: Ints, passing: Floats, placing: Floats, keeping: Floats
) -> Ints:
    """For nodes that get an entry: the state that stands for its label."""
    counts = level.states[nodes]
    candidates = ranges(level.first_state[nodes], counts)
    offsets = np.cumsum(counts) - counts
    costs = passing[candidates]
    cheapest = np.flatnonzero(costs == np.repeat(np.minimum.reduceat(costs, offsets), counts))
    chosen: Ints = candidates[cheapest[np.searchsorted(cheapest, offsets)]]
    kept = level.held[keeping == placing[level.node[level.held]]]
    if len(kept):
        found = kept[np.minimum(np.searchsorted(level.node[kept], nodes), len(kept) - 1)]
        chosen = np.where(level.node[found] == nodes, found, chosen)
    return chosen
