"""The chooser sees only the first bits of an address, so that a prefix fits a machine word.

That is all of IPv4, and 48 bits of IPv6. A longer prefix keeps its length and loses its last bits.
"""

from collections.abc import Iterable

from supercharger.model.addresses import IPV6, Address, Family, Prefix

BITS = {Family.IPV4: 32, Family.IPV6: 48}

_CUT = Family.IPV6.bits - BITS[Family.IPV6]


def narrow_prefixes(prefixes: Iterable[Prefix], family: Family) -> Iterable[int]:
    if family is Family.IPV4:
        return prefixes
    return [(prefix >> 8 ^ IPV6) >> _CUT << 8 | prefix & 0xFF for prefix in prefixes]


def widen_prefixes(prefixes: Iterable[int], family: Family) -> Iterable[Prefix]:
    if family is Family.IPV4:
        return prefixes
    return ((prefix >> 8 << _CUT | IPV6) << 8 | prefix & 0xFF for prefix in prefixes)


def narrow_samples(
    samples: Iterable[tuple[Address, int]], family: Family
) -> Iterable[tuple[int, int]]:
    """Those of the other family are left out."""
    if family is Family.IPV4:
        return (sample for sample in samples if sample[0] < IPV6)
    return (((address ^ IPV6) >> _CUT, octets) for address, octets in samples if address >= IPV6)
