"""Turns the switch's arrays of byte counters into bytes by /24, or in IPv6 by /48.

A packet for a.b.c.d counts in cell a.b of one array, and in cell b.c of the other. A busy /24
fills most of both its cells, so a /16's bytes go mainly to the /24s whose other cell is as full.
IPv6 has three arrays. The first two give the /32s in that way, and those and the third the /48s.
They overlap too little to go by alone, so only crossings that have a route are considered.
"""

import heapq
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from supercharger.core.cache.chooser.choose import labelled
from supercharger.core.cache.chooser.job import Chunk
from supercharger.core.cache.chooser.regions import Floats, Ints, Labelled, Matcher, distinct
from supercharger.core.cache.full_table import MISS
from supercharger.model.addresses import IPV6, Address

Mask: TypeAlias = NDArray[np.bool_]

CELLS = 1 << 16
_LEAST_SHARE = 1e-6
_SHARPNESS = 12
_TINY = 1e-250
_PASSES = 10
_BUSIEST = 512
"""So many cells of each IPv6 array are matched at a time, since the work grows with the square."""
_GLOBAL_UNICAST = 0x2 << 28
"""The first four bits of a /32, which no array has."""


def estimate(high: Mapping[int, int], middle: Mapping[int, int]) -> dict[Address, int]:
    by_16, by_middle = _square(high), _square(middle)
    least = max(by_16.sum() * _LEAST_SHARE, 1)
    octets: dict[Address, int] = {}
    for second in np.flatnonzero(by_16.any(axis=0)):
        firsts = np.flatnonzero(by_16[:, second])
        guess = _crossings(by_16[firsts, second], by_middle[second])
        row, third = np.nonzero(guess >= least)
        addresses = firsts[row] << 24 | second << 16 | third << 8 | 1
        octets.update(zip(addresses.tolist(), map(round, guess[row, third].tolist()), strict=True))
    return octets


def estimate6(
    high: Mapping[int, int], middle: Mapping[int, int], low: Mapping[int, int], table: list[Chunk]
) -> dict[Address, int]:
    """The arrays are indexed by bits 4 to 19, 16 to 31 and 32 to 47 of the destination."""
    prefixes = labelled(table).prefixes
    # A short prefix would make every crossing of two cells possible.
    prefixes = distinct(prefixes[(prefixes & 0xFF >= 16) & (prefixes & 0xFF <= 48)])
    routes, begun = Matcher(Labelled(prefixes, prefixes), 48), distinct(prefixes >> 24)

    def routed_32(rows: Ints, columns: Ints) -> Mask:
        slash32s = _GLOBAL_UNICAST | rows << 12 | columns
        return np.asarray(np.isin(slash32s, begun) | (routes.label(slash32s << 16) != MISS))

    def routed_48(rows: Ints, columns: Ints) -> Mask:
        return np.asarray(routes.label(rows << 16 | columns) != MISS)

    least = max(sum(high.values()) * _LEAST_SHARE, 1)
    by_32: dict[int, int] = {}
    for shared in range(16):
        rows = {cell: octets for cell, octets in high.items() if cell & 0xF == shared}
        columns = {cell: octets for cell, octets in middle.items() if cell >> 12 == shared}
        for row, column, octets in _matched(rows, columns, routed_32, least):
            by_32[_GLOBAL_UNICAST | row << 12 | column] = octets
    # The quiet ones count for their first /48, which is right wherever a /32 is one route.
    by_48 = {slash32 << 16: by_32[slash32] for slash32 in by_32.keys() - _busiest(by_32)}
    by_48 |= {row << 16 | column: n for row, column, n in _matched(by_32, low, routed_48, least)}
    return {IPV6 | slash48 << 80 | 1: octets for slash48, octets in by_48.items()}


def _busiest(cells: Mapping[int, int]) -> list[int]:
    return heapq.nlargest(_BUSIEST, cells, key=cells.__getitem__)


def _matched(
    rows: Mapping[int, int],
    columns: Mapping[int, int],
    routed: Callable[[Ints, Ints], Mask],
    least: float,
) -> Iterator[tuple[int, int, int]]:
    down, across = _busiest(rows), _busiest(columns)
    guess = _crossings(
        np.array([rows[cell] for cell in down], float),
        np.array([columns[cell] for cell in across], float),
        routed(np.array(down, np.int64)[:, None], np.array(across, np.int64)),
        _PASSES,
    )
    for row, column in np.argwhere(guess >= least).tolist():
        yield down[row], across[column], round(guess[row, column])


def _crossings(
    totals: Floats, columns: Floats, possible: Mask | bool = True, passes: int = 1
) -> Floats:
    """Shares each row's total out among the columns."""
    rows = totals[:, None]
    bound = np.minimum(rows, columns)
    guess: Floats = bound * (bound / np.maximum(rows, columns)) ** _SHARPNESS * possible
    for _ in range(passes):
        guess *= columns / np.maximum(guess.sum(axis=0), _TINY)
        guess *= rows / np.maximum(guess.sum(axis=1, keepdims=True), _TINY)
    return guess


def _square(cells: Mapping[int, int]) -> Floats:
    square = np.zeros(CELLS)
    square[list(cells)] = list(cells.values())
    return square.reshape(256, 256)
