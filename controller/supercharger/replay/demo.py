"""A made-up table, for those who have none at hand."""

import random
from collections.abc import Iterator

from supercharger.bgp.recordings import Record
from supercharger.model.addresses import make_prefix, parse_address
from supercharger.model.events import Update
from supercharger.model.routes import Attributes

FAILED_PEER = "192.0.2.1"

_ORIGINS, _PREFIXES_EACH = 2500, 8
_FIRST_ORIGIN = 4_200_000_000
_FIRST_PREFIX = parse_address("10.0.0.0")
_CARRIERS = range(64505, 64512)
_PEERS = (
    # Two providers and an exchange: address, AS, share of the table, and most ASes in between.
    (parse_address(FAILED_PEER), 64500, 1.0, 2),
    (parse_address("192.0.2.2"), 64501, 0.98, 3),
    (parse_address("192.0.2.3"), 64502, 0.3, 1),
)


def table() -> Iterator[Record]:
    chance = random.Random(0).random
    for origin in range(_ORIGINS):
        numbers = range(origin * _PREFIXES_EACH, (origin + 1) * _PREFIXES_EACH)
        prefixes = [make_prefix(_FIRST_PREFIX + (number << 8), 24) for number in numbers]
        for peer, asn, share, most in _PEERS:
            if chance() < share:
                between = sorted(_CARRIERS, key=lambda _: chance())[: 1 + int(chance() * most)]
                path = asn, *between, _FIRST_ORIGIN + origin
                yield 1, asn, True, Update(peer, Attributes(peer, path), prefixes)
