"""The lessons' routes: few enough, or regular enough, to work out on paper."""

from collections.abc import Mapping

from supercharger.model.addresses import Address, Prefix, make_prefix, parse_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import AsPath, Attributes
from supercharger.replay import Options, Replay
from supercharger_lab import progress
from supercharger_lab.addresses import BACKUP, PEERS, PREFERRED
from supercharger_lab.inputs.generated import BACKUP_ASN, OWN_ASN, PREFERRED_ASN
from supercharger_lab.inputs.tables import Feed, Table

PEER_NAMES: dict[Address | None, str] = {parse_address(peer.address): peer.name for peer in PEERS}


def block(first: str, count: int) -> list[Prefix]:
    """That many /24s in a row."""
    return [make_prefix(parse_address(first) + (index << 8), 24) for index in range(count)]


SWIFT_PATHS: dict[tuple[int, ...], list[Prefix]] = {
    (PREFERRED_ASN, 64502, 64503, 64504): block("100.64.0.0", 4000),
    (PREFERRED_ASN, 64502, 64503, 64505): block("100.80.0.0", 4000),
    (PREFERRED_ASN, 64502, 64506): block("100.96.0.0", 2000),
}

_CACHE_ROWS = [
    ("100.64.0.0/16", PREFERRED, 2),
    ("192.0.2.0/24", PREFERRED, 100),
    ("198.18.0.0/16", PREFERRED, 400),
    ("198.18.7.0/24", BACKUP, 10),
    ("198.18.7.128/25", PREFERRED, 5),
    ("198.18.9.0/24", PREFERRED, 5),
    ("198.19.0.0/16", PREFERRED, 200),
    *((f"198.19.{third}.0/24", BACKUP, 2) for third in (1, 2, 3, 4)),
    ("198.51.100.0/24", PREFERRED, 150),
    ("203.0.113.0/24", BACKUP, 120),
]
CACHE_EXITS = {parse_prefix(prefix): peer for prefix, peer, _ in _CACHE_ROWS}
CACHE_TRAFFIC = {parse_prefix(prefix): octets for prefix, _, octets in _CACHE_ROWS}


def for_swift() -> Table:
    paths = {prefix: path for path, prefixes in SWIFT_PATHS.items() for prefix in prefixes}
    return _table(paths, {prefix: path[-1] for prefix, path in paths.items()})


def for_p4() -> Table:
    prefixes = block("100.64.0.0", 1000)
    return _table(dict.fromkeys(prefixes, (PREFERRED_ASN, 64504)), dict.fromkeys(prefixes, 64504))


def for_cache() -> Table:
    preferred = (prefix for prefix, peer in CACHE_EXITS.items() if peer is PREFERRED)
    return _table(
        dict.fromkeys(preferred, (PREFERRED_ASN, 64504)), dict.fromkeys(CACHE_EXITS, 64504)
    )


def _table(preferred: Mapping[Prefix, AsPath], origins: Mapping[Prefix, int]) -> Table:
    """The backup announces everything, by a longer way: `replay` knows no local preference."""
    backup = {p: (BACKUP_ASN, 64507, 64508, 64509, origin) for p, origin in origins.items()}
    feeds = (
        Feed(asn, {prefix: Attributes(0, path) for prefix, path in paths.items()})
        for asn, paths in ((PREFERRED_ASN, preferred), (BACKUP_ASN, backup))
    )
    return Table("lesson", OWN_ASN, *feeds)


def replayed(table: Table, options: Options) -> Replay:
    """The real engine, with this table loaded."""
    replay = Replay(options, progress.warn)
    replay.play_records(
        [
            (1, feed.asn, True, Update(parse_address(peer.address), attributes, (prefix,)))
            for prefix, attributes in feed.routes.items()
        ]
        for peer, feed in table.feeds.items()
    )
    return replay
