"""The checks of `preset = "standard"`."""

from collections.abc import Sequence, Set
from functools import cache

from supercharger.config.policy import Check
from supercharger.model.addresses import Prefix, parse_prefix
from supercharger.model.prefix_sets import PrefixRange, PrefixSet
from supercharger.model.routes import AsPath
from supercharger.model.vrps import Vrps

_AS_TRANS = 23456

_BOGONS = (
    "0.0.0.0/8",  # this network, RFC 1122
    "10.0.0.0/8",  # private, RFC 1918
    "100.64.0.0/10",  # shared, RFC 6598
    "127.0.0.0/8",  # loopback, RFC 1122
    "169.254.0.0/16",  # link-local, RFC 3927
    "172.16.0.0/12",  # private
    "192.0.0.0/24",  # protocol assignments, RFC 6890
    "192.0.2.0/24",  # documentation, RFC 5737
    "192.88.99.0/24",  # 6to4 relays, RFC 7526
    "192.168.0.0/16",  # private
    "198.18.0.0/15",  # benchmarks, RFC 2544
    "198.51.100.0/24",  # documentation
    "203.0.113.0/24",  # documentation
    "224.0.0.0/3",  # multicast and reserved
    "::/3",  # These three are all but global unicast, 2000::/3.
    "4000::/2",
    "8000::/1",
    "2001:2::/48",  # benchmarks, RFC 5180
    "2001:10::/28",  # ORCHID, RFC 4843
    "2001:db8::/32",  # documentation, RFC 3849
    "2002::/16",  # 6to4, RFC 7526
    "3ffe::/16",  # the 6bone, RFC 3701
    "3fff::/20",  # documentation, RFC 9637
)
_TOO_SHORT = [PrefixRange.parse(text) for text in ("0.0.0.0/0 ge 1 le 7", "::/0 ge 1 le 11")]
_TOO_LONG = [PrefixRange.parse(text) for text in ("0.0.0.0/0 ge 25", "::/0 ge 49")]


@cache
def _prefix_checks(
    skipped: frozenset[Check], blackhole: bool
) -> tuple[PrefixSet, dict[str, PrefixSet]]:
    """The prefixes that some check refuses, and those of each."""
    ranges: dict[Check, list[PrefixRange]] = {
        "default_route": [PrefixRange.parse("0.0.0.0/0"), PrefixRange.parse("::/0")],
        "bogon_prefix": [PrefixRange.inside(parse_prefix(text)) for text in _BOGONS],
        "prefix_length": _TOO_SHORT if blackhole else _TOO_SHORT + _TOO_LONG,
    }
    made = {check: some for check, some in ranges.items() if check not in skipped}
    union = PrefixSet(each for some in made.values() for each in some)
    return union, {check: PrefixSet(some) for check, some in made.items()}


class Preset:
    def __init__(self, asn: int, skipped: Set[Check], max_path_length: int) -> None:
        self._asn, self._skipped = asn, frozenset(skipped)
        self._longest = 1 << 16 if "path_length" in skipped else max_path_length
        self._prefixes = [_prefix_checks(self._skipped, blackhole) for blackhole in (False, True)]
        self.validates = "rpki_invalid" not in skipped

    def refuses_path(self, path: AsPath) -> Check | None:
        if len(path) > self._longest:
            return "path_length"
        if path and path[0] != self._asn and "first_as" not in self._skipped:
            return "first_as"
        return "bogon_asn" if self._has_bogon(path) and "bogon_asn" not in self._skipped else None

    def _has_bogon(self, path: AsPath) -> bool:
        """RFC 5398, 6793, 6996, 7300 and 7607. The neighbour's own AS is the operator's choice."""
        for asn in path:
            if not isinstance(asn, int):
                if self._has_bogon(asn):
                    return True
            elif asn < 64496:
                if asn == _AS_TRANS or not asn:
                    return True
            elif not 131_072 <= asn < 4_200_000_000 and asn != self._asn:
                return True
        return False

    def refuses_all(self, prefixes: PrefixSet, blackholes: bool) -> bool:
        return self._prefixes[blackholes][0].includes(prefixes)

    def refused(
        self, prefixes: Sequence[Prefix], origin: int, vrps: Vrps, blackhole: bool
    ) -> dict[Prefix, str]:
        """A blackhole may be as long as it likes, but its origin must hold the space."""
        refused: dict[Prefix, str] = {}
        if self.validates:
            for prefix in prefixes:
                if vrps.state(prefix, origin, blackhole) == "invalid":
                    refused[prefix] = "rpki_invalid"
        union, checks = self._prefixes[blackhole]
        for prefix in union.among(prefixes):
            refused[prefix] = next(check for check, some in checks.items() if prefix in some)
        return refused
