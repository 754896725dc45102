"""Validated ROA payloads (VRPs), and what they make of a route's origin (RFC 6811)."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

from supercharger.model.addresses import FIRST_IPV6_PREFIX, Prefix
from supercharger.model.routes import AsPath

RpkiState: TypeAlias = Literal["valid", "invalid", "not-found"]

MAX_VRPS = 5_000_000
NO_ORIGIN = -1
_FEW = 8

_Steps: TypeAlias = tuple[tuple[int, int], ...]
"""Lengths to try, the longest first, each after the mask that cuts a prefix to it."""


class Vrp(NamedTuple):
    prefix: Prefix
    max_length: int
    asn: int


def origin_of(path: AsPath, own_asn: int) -> int:
    """A path that ends in an AS_SET has none."""
    origin = path[-1] if path else own_asn
    return origin if isinstance(origin, int) else NO_ORIGIN


@cache
def _with_length(steps: _Steps, length: int, bits: int) -> _Steps:
    mask = (2 << bits + 8) - (1 << bits - length + 8)
    return tuple(sorted({*steps, (mask, length)}, reverse=True))


class Vrps:
    """A dict by prefix. Each block of addresses, a /16 or a /32, lists the lengths that VRPs have
    there, so a route takes two or three lookups and not one for each length."""

    def __init__(self) -> None:
        self._entries: dict[Prefix, Collection[int]] = {}
        """Each is `asn << 8 | max_length`."""
        self._single: dict[int, tuple[int]] = {}
        self._blocks: dict[int, _Steps] = {}
        self._wide: dict[int, _Steps] = {32: (), 128: ()}
        """For VRPs that span too many blocks to be listed in each."""
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __contains__(self, vrp: Vrp) -> bool:
        return vrp.asn << 8 | vrp.max_length in self._entries.get(vrp.prefix, ())

    def __iter__(self) -> Iterator[Vrp]:
        for prefix, entries in self._entries.items():
            yield from (Vrp(prefix, entry & 0xFF, entry >> 8) for entry in entries)

    def add(self, prefix: Prefix, max_length: int, asn: int) -> bool:
        """False if it was there."""
        entry, entries = asn << 8 | max_length, self._entries.get(prefix)
        if entries is None:
            self._entries[prefix] = self._single.setdefault(entry, (entry,))
            self._list_length(prefix)
        elif entry in entries:
            return False
        elif isinstance(entries, set):
            entries.add(entry)
        else:
            self._entries[prefix] = (*entries, entry) if len(entries) < _FEW else {*entries, entry}
        self._count += 1
        return True

    def remove(self, prefix: Prefix, max_length: int, asn: int) -> bool:
        """False if it was not there."""
        entry, entries = asn << 8 | max_length, self._entries.get(prefix, ())
        if entry not in entries:
            return False
        if len(entries) == 1:
            del self._entries[prefix]
        elif isinstance(entries, set):
            entries.remove(entry)
        else:
            self._entries[prefix] = tuple([other for other in entries if other != entry])
        self._count -= 1
        return True

    def _list_length(self, prefix: Prefix) -> None:
        length, blocks = prefix & 0xFF, self._blocks
        bits, block_length = (32, 16) if prefix < FIRST_IPV6_PREFIX else (128, 32)
        if length < block_length - 8:
            self._wide[bits] = _with_length(self._wide[bits], length, bits)
            return
        first = prefix >> bits - block_length + 8
        for block in range(first, first + (1 << max(block_length - length, 0))):
            blocks[block] = _with_length(blocks.get(block, ()), length, bits)

    def state(self, prefix: Prefix, origin: int, any_length: bool = False) -> RpkiState:
        """`any_length` disregards each VRP's longest length, as a blackhole needs."""
        if prefix < FIRST_IPV6_PREFIX:
            steps = self._blocks.get(prefix >> 24, ()) + self._wide[32]
        else:
            steps = self._blocks.get(prefix >> 104, ()) + self._wide[128]
        state: RpkiState = "not-found"
        length = prefix & 0xFF
        for mask, shorter in steps:
            if shorter <= length and (entries := self._entries.get(prefix & mask | shorter)):
                state = "invalid"
                for entry in entries:
                    # AS 0 says that nobody may announce the prefix (RFC 7607).
                    if entry >> 8 == origin and (entry & 0xFF >= length or any_length) and origin:
                        return "valid"
        return state

    def differences(self, newer: "Vrps") -> Iterator[Prefix | None]:
        """The prefixes whose VRPs differ, and None for each other, so that a caller can pause."""
        for prefix, entries in self._entries.items():
            others = newer._entries.get(prefix, ())
            yield None if entries == others or set(entries) == set(others) else prefix
        for prefix in newer._entries:
            yield None if prefix in self._entries else prefix

    def discard(self, limit: int) -> bool:
        """Free a table that is out of use, a slice at a time. False once it is empty."""
        for table in self._entries, self._single, self._blocks:
            for _ in range(min(limit, len(table))):
                table.popitem()
        return bool(self._entries or self._single or self._blocks)
