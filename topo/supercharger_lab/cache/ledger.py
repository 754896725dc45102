"""Judges every packet of the stream against the full table."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from supercharger_lab.cache.destinations import Destination


class Sent(NamedTuple):
    """A packet's number is its place in a list of these. Times are nanoseconds."""

    at: int
    destination: int


class Arrival(NamedTuple):
    number: int
    at: int
    peer: str


def judge(
    destinations: Sequence[Destination],
    sent: Sequence[Sent],
    arrivals: Iterable[Arrival],
    misses: Collection[int],
) -> dict[str, Any]:
    """A packet is misrouted if it comes by the wrong peer, or comes at all with no route."""
    exits = [destinations[packet.destination].peer for packet in sent]
    copies: Counter[int] = Counter()
    delays: dict[bool, list[float]] = {False: [], True: []}
    misrouted = 0
    for number, at, peer in arrivals:
        if number < len(sent):
            copies[number] += 1
            misrouted += peer != exits[number]
            delays[number in misses].append((at - sent[number].at) / 1e6)
    routed = [number for number, peer in enumerate(exits) if peer]
    seconds: dict[int, list[bool]] = defaultdict(list)
    for number in routed:
        seconds[(sent[number].at - sent[0].at) // 1_000_000_000].append(number in misses)
    return {
        "sent": len(routed),
        "sent_without_route": len(sent) - len(routed),
        "lost": sum(number not in copies for number in routed),
        "misrouted": misrouted,
        "duplicates": copies.total() - len(copies),
        "delay_ms": {
            "hit": _spread(delays[False]),
            "miss": _spread(delays[True]),
            "all": _spread(delays[False] + delays[True]),
        },
        "miss_share": [
            {"second": second, "share": round(statistics.fmean(missed), 3)}
            for second, missed in seconds.items()
        ],
    }


def _spread(delays: list[float]) -> dict[str, float] | None:
    if not delays:
        return None
    delays.sort()
    return {
        "packets": len(delays),
        "median": round(statistics.median(delays), 3),
        "p99": round(delays[len(delays) * 99 // 100], 3),
    }
