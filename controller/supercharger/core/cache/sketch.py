"""Turns the switch's two arrays of byte counters into bytes by /24.

A packet for a.b.c.d counts in cell a.b of one array, and in cell b.c of the other. A /24 cannot
have had more than the smaller of its two cells, and each /16's bytes are shared out by that bound.
"""

from collections.abc import Mapping

import numpy as np

from supercharger.core.cache.regions import Floats
from supercharger.model import Address

CELLS = 1 << 16
_LEAST_SHARE = 1e-6


def estimate(high: Mapping[int, int], middle: Mapping[int, int]) -> dict[Address, int]:
    by_16, by_middle = _square(high), _square(middle)
    least = max(by_16.sum() * _LEAST_SHARE, 1)
    octets: dict[Address, int] = {}
    for second in np.flatnonzero(by_16.any(axis=0)):
        firsts = np.flatnonzero(by_16[:, second])
        rows, columns = by_16[firsts, second, None], by_middle[second]
        guess = np.minimum(rows, columns)
        # A busy /24 raises the bound of every /24 in its column. Fitting both sums undoes that.
        for _ in range(4):
            guess *= columns / np.maximum(guess.sum(axis=0), 1e-9)
            guess *= rows / np.maximum(guess.sum(axis=1, keepdims=True), 1e-9)
        row, third = np.nonzero(guess >= least)
        addresses = firsts[row] << 24 | second << 16 | third << 8 | 1
        octets.update(zip(addresses.tolist(), map(round, guess[row, third].tolist()), strict=True))
    return octets


def _square(cells: Mapping[int, int]) -> Floats:
    square = np.zeros(CELLS)
    square[list(cells)] = list(cells.values())
    return square.reshape(256, 256)
