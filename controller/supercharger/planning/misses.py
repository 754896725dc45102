"""The share of a table's traffic that would miss the cache, for each FIB size."""

import random
from collections.abc import Mapping
from typing import Any

from supercharger.caching.offline import miss_curve
from supercharger.core.engine import Engine
from supercharger.model.addresses import Address, first_address

_SHARES_OF_THE_TABLE = 1 / 512, 1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2
_BUSIEST_BYTES = 10**12


def zipf_traffic(engine: Engine) -> dict[Address, int]:
    """Made-up traffic: in a seeded order, the n-th prefix gets 1/n of the first one's bytes."""
    prefixes = sorted(engine.rib.table)
    random.Random(0).shuffle(prefixes)
    return {first_address(p): _BUSIEST_BYTES // rank for rank, p in enumerate(prefixes, 1)}


def curve(engine: Engine, traffic: Mapping[Address, int]) -> list[dict[str, Any]]:
    sizes = sorted({max(round(len(engine.rib.table) * share), 1) for share in _SHARES_OF_THE_TABLE})
    return [point._asdict() for point in miss_curve(engine, traffic, sizes)]
