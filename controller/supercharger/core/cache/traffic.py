"""Bytes by destination, gathered between rounds in bounded memory."""

from collections import Counter
from collections.abc import Iterable

from supercharger.core.cache.chooser.job import Chunk
from supercharger.core.cache.chooser.width import narrow_samples
from supercharger.model.addresses import Address, Family

MAX_DESTINATIONS = 500_000
"""In one round. Busy destinations show up early, so a scan cannot crowd them out."""

_SHARDS = 251


class Traffic:
    def __init__(self, family: Family = Family.IPV4) -> None:
        self._family = family
        self.history: list[Chunk] = []
        """Smoothed by the rounds so far."""
        self.octets: Counter[str] = Counter()
        """By source, and under "overflow" those for which there was no room."""
        self._shards: list[dict[Address, int]] = [{} for _ in range(_SHARDS)]
        self.destinations = 0
        self.limit = MAX_DESTINATIONS

    def add(self, source: str, samples: Iterable[tuple[Address, int]]) -> None:
        """It takes those of its family. IPv6 destinations in one /48 count as one."""
        for address, octets in narrow_samples(samples, self._family):
            shard = self._shards[address % _SHARDS]
            if address in shard:
                shard[address] += octets
            elif self.destinations < self.limit:
                shard[address] = octets
                self.destinations += 1
            else:
                self.octets["overflow"] += octets
            self.octets[source] += octets

    def take(self) -> list[dict[Address, int]]:
        shards, self._shards = self._shards, [{} for _ in self._shards]
        self.destinations = 0
        return shards
