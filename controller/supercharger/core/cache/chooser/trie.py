"""The dynamic programme: the entries with the least missed bytes plus price of entries.

The trie's leaves are blocks of addresses with one label. A state is a node and the label that the
entries above would give it. Each label found below the node has a state, and so has MISS. All other
labels are equally wrong there, and share one. A level's states are computed at once, as arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from supercharger.core.cache.chooser.regions import (
    Floats,
    Ints,
    Labelled,
    Load,
    Regions,
    distinct,
    ends,
    ranges,
)
from supercharger.core.cache.full_table import LOCAL, MISS

_LABEL_BITS = 24
_OTHER = (1 << _LABEL_BITS) - 1

_LEAST_SKIP = 3
"""Levels. From here on it is never best to make a hole beside each."""

JITTER = 1e-3
"""Prices differ by up to this share, or equal prefixes would all come in at the same price."""


class Solution(NamedTuple):
    entries: Labelled
    missed: float


@dataclass(slots=True)
class _Level:
    """Nodes with children come first. States are in the order of their nodes."""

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


class _Nodes(NamedTuple):
    """Those of one level, the inner ones first."""

    prefixes: Ints
    inner: int
    order: Ints
    """Whose child each is: 2n or 2n + 1 for node n of the level above."""
    gaps: NDArray[np.bool_]
    """These leaves stand for all the space without routes that `_children` has skipped."""


def _descend(regions: Regions, held: Labelled) -> Iterator[_Nodes]:
    bits, bounds, routed = regions.bits, regions.bounds, regions.labels != MISS
    changes = bounds[1:-1][np.diff(regions.labels) != 0]
    # A node is split if the label changes inside it, or if the router has an entry below it.
    cuts = distinct(np.concatenate([changes << 8 | bits + 1, held.prefixes, [1 << bits << 8]]))
    lasts = np.concatenate([bounds[1:][routed], ends(held.prefixes, bits)]) - 1
    edges = distinct(np.concatenate([bounds[:-1][routed], held.prefixes >> 8, lasts, [1 << bits]]))
    prefixes: Ints = np.zeros(1, np.int64)
    gaps = np.zeros(1, bool)
    while len(prefixes):
        after = np.searchsorted(cuts, prefixes, "right")
        after += cuts[after] == prefixes >> 8 << 8 | bits + 1
        inner = (cuts[after] >> 8 < ends(prefixes, bits)) | (prefixes == 0)
        order = np.concatenate([np.flatnonzero(inner), np.flatnonzero(~inner)])
        yield _Nodes(prefixes[order], int(inner.sum()), order, gaps[order])
        prefixes, gaps = _children(regions, edges, prefixes[inner])


def _children(regions: Regions, edges: Ints, parents: Ints) -> tuple[Ints, NDArray[np.bool_]]:
    """Two for each parent, and which are gaps. `edges` are where routes and entries begin and end.

    IPv6 is sparse: often all that a node holds lies many levels below it, and that is its child.
    Holes beside each of those levels would cost more than one above them and an entry below.
    """
    starts, stops = parents >> 8, ends(parents, regions.bits)
    middles, lengths = (starts + stops) // 2, (parents & 0xFF) + 1
    first = np.where(regions.label(starts) == MISS, edges[np.searchsorted(edges, starts)], starts)
    last = edges[np.searchsorted(edges, stops) - 1]
    last = np.where(regions.label(stops - 1) == MISS, last, stops - 1)
    host_bits = np.frexp(first ^ last)[1].astype(np.int64)
    deep = (regions.bits - host_bits - lengths + 1 >= _LEAST_SKIP) & (first < stops)
    gaps = np.stack([deep & (first >= middles), deep & (first < middles)], 1)
    halves = np.stack([starts << 8 | lengths, middles << 8 | lengths], 1)
    below = first >> host_bits << host_bits << 8 | regions.bits - host_bits
    return np.where(gaps[:, ::-1], below[:, None], halves).ravel(), gaps.ravel()


class Trie:
    def __init__(self, regions: Regions, load: Load, unseen_share: float, held: Labelled) -> None:
        weights = _Weights(regions, load, unseen_share)
        self._levels: list[_Level] = []
        """The deepest first."""
        below = np.zeros(0, np.int64)
        levels = list(_descend(regions, held))
        while levels:
            nodes = levels.pop()
            self._levels.append(self._level(regions, weights, held, nodes, below))
            below = nodes.order
        self.weight = float(self._levels[-1].weight[0])

    def _level(
        self, regions: Regions, weights: _Weights, held: Labelled, nodes: _Nodes, below: Ints
    ) -> _Level:
        """`below` is the `order` of the next level."""
        prefixes, inner, _, gaps = nodes
        leaves = prefixes[inner:]
        labels = regions.label(leaves >> 8)
        weight = weights.between(leaves >> 8, ends(leaves, regions.bits)) * (labels > LOCAL)
        each = np.stack([np.full_like(labels, MISS), labels, np.full_like(labels, _OTHER)], 1)
        exists = each != LOCAL
        exists[:, 1] &= labels != MISS
        keys = (np.arange(inner, len(prefixes))[:, None] << _LABEL_BITS | each)[exists]
        costs = np.stack([weight, np.zeros_like(weight), np.full_like(weight, np.inf)], 1)[exists]
        left = right = np.zeros(0, np.int64)
        if inner:
            inner_keys, left, right, inner_weight = _join(self._levels[-1], below)
            keys = np.concatenate([inner_keys, keys])
            weight = np.concatenate([inner_weight, weight])

        price = 1 + JITTER * (prefixes % 65521 * 40503 % 65521 / 65521)
        price[inner:][labels == LOCAL] = np.inf
        price[gaps | (prefixes == 0)] = np.inf
        node = keys >> _LABEL_BITS
        states = np.bincount(node)
        at = np.searchsorted(held.prefixes, prefixes)
        entries = np.flatnonzero(np.append(held.prefixes, -1)[at] == prefixes)
        wanted = entries << _LABEL_BITS | held.labels[at[entries]]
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
