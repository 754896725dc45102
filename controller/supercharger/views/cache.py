"""The cache, for `show cache`, `explain` and the metrics."""

from typing import TypedDict

from supercharger.core.cache.feature import Cache
from supercharger.core.cache.full_table import LOCAL, MISS
from supercharger.model.addresses import Address, Prefix, format_address, format_prefix, host_prefix


class CacheRow(TypedDict):
    router: str
    family: str
    state: str
    chooser: str
    fib_size: int | None
    entries: int
    holes: int
    prefixes: int
    unwritten: int
    default_next_hop: str | None
    miss_share: float | None
    rounds: int
    last_round_s: float | None
    changes: int
    repairs: int
    traffic_bytes: dict[str, int]


class EntryRow(TypedDict):
    prefix: str
    kind: str
    next_hop: str | None


class CacheLookup(TypedDict):
    hit: bool
    entry: EntryRow | None
    cache_miss: str | None
    local: bool
    dropped: bool


def summary(cache: Cache) -> CacheRow:
    fib, next_hop = cache.fib, cache.misses.next_hop
    return {
        "router": cache.router.name,
        "family": cache.table.family.value,
        "state": _state(cache),
        "chooser": cache.settings.chooser,
        "fib_size": cache.router.fib_size,
        "entries": len(fib.entries) + fib.has_default,
        "holes": fib.uses[MISS],
        "prefixes": len(cache.table),
        "unwritten": cache.misses.unwritten,
        "default_next_hop": None if next_hop is None else format_address(next_hop),
        "miss_share": cache.rounds.miss_share,
        "rounds": cache.counts["rounds"],
        "last_round_s": cache.rounds.last_round_s and round(cache.rounds.last_round_s, 2),
        "changes": cache.counts["changes"],
        "repairs": cache.counts["repairs"],
        "traffic_bytes": dict(cache.traffic.octets),
    }


def _state(cache: Cache) -> str:
    if cache.out.neighbour.session is None:
        return "no session"
    if not cache.misses.open:
        return "waiting for the switch"
    if cache.out.end_of_rib_due:
        return "loading"
    if cache.rounds.in_burst or cache.misses.unwritten:
        return "burst"
    if cache.rounds.current:
        return "moving" if cache.rounds.current.choice else "choosing"
    return "steady"


def entry(cache: Cache, prefix: Prefix) -> EntryRow:
    label = cache.fib.entries.labels.get(prefix, MISS)
    next_hop = cache.fib.next_hop(label)
    kind = "route" if cache.table.get(prefix) == label else "made up"
    return {
        "prefix": format_prefix(prefix),
        "kind": "default"
        if prefix == cache.fib.default_route
        else "hole"
        if label == MISS
        else kind,
        "next_hop": None if next_hop is None else format_address(next_hop),
    }


def next_hop_for(cache: Cache, address: Address) -> Address | None:
    """That of the router's entry, or for a miss of `cache_miss`. None if local or unrouted."""
    host, entries = host_prefix(address), cache.fib.entries
    label = entries.labels.get(entries.match(host) or cache.fib.default_route, MISS)
    return cache.labels.next_hops.get(cache.table.match(host)[1] if label == MISS else label)


def explain(cache: Cache, address: Address) -> CacheLookup:
    """The router's entry for an address, and for a miss what `cache_miss` does with it."""
    host = host_prefix(address)
    prefix = cache.fib.entries.match(host) or cache.fib.default_route
    hit = cache.fib.entries.labels.get(prefix, MISS) != MISS
    matched, label = cache.table.match(host)
    return {
        "hit": hit,
        "entry": entry(cache, prefix) if cache.fib.has_default else None,
        "cache_miss": None if hit or label == MISS else format_prefix(matched),
        "local": label == LOCAL,
        "dropped": not hit and label in (MISS, LOCAL),
    }
