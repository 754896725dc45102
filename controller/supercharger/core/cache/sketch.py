"""Turns the switch's two arrays of byte counters into bytes by /24.

A packet for a.b.c.d counts in cell a.b of one array, and in cell b.c of the other. A busy /24
fills most of both its cells, so a /16's bytes go mainly to the /24s whose other cell is as full.
"""

from collections.abc import Mapping

import numpy as np

from supercharger.core.cache.chooser.regions import Floats
from supercharger.model.addresses import Address

CELLS = 1 << 16
_LEAST_SHARE = 1e-6
_SHARPNESS = 12
_TINY = 1e-250


def estimate(high: Mapping[int, int], middle: Mapping[int, int]) -> dict[Address, int]:
    by_16, by_middle = _square(high), _square(middle)
    least = max(by_16.sum() * _LEAST_SHARE, 1)
    octets: dict[Address, int] = {}
    for second in np.flatnonzero(by_16.any(axis=0)):
        firsts = np.flatnonzero(by_16[:, second])
        rows, columns = by_16[firsts, second, None], by_middle[second]
        bound = np.minimum(rows, columns)
        guess = bound * (bound / np.maximum(rows, columns)) ** _SHARPNESS
        guess *= columns / np.maximum(guess.sum(axis=0), _TINY)
        guess *= rows / np.maximum(guess.sum(axis=1, keepdims=True), _TINY)
        row, third = np.nonzero(guess >= least)
        addresses = firsts[row] << 24 | second << 16 | third << 8 | 1
        octets.update(zip(addresses.tolist(), map(round, guess[row, third].tolist()), strict=True))
    return octets


def _square(cells: Mapping[int, int]) -> Floats:
    square = np.zeros(CELLS)
    square[list(cells)] = list(cells.values())
    return square.reshape(256, 256)
