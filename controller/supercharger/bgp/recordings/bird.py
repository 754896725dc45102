"""BIRD's `show route all`: a line for each route, and then one for each of its attributes.

192.0.2.0/24   unicast [transit 15:31:15.099 from 10.0.0.11] * (100) [AS64510i]
    via 10.0.0.50 on eth0
    BGP.as_path: 64500 64510
"""

import re
from collections.abc import Callable, Iterator
from itertools import groupby, islice

from supercharger.bgp.recordings.records import Entry
from supercharger.bgp.recordings.shown import HEAD, MOST_ROUTES_TO_A_PREFIX, OWN, Shown, Text
from supercharger.textfile import Stream

_ROUTE = (
    r"[ \t]*+(?:(?P<prefix>[0-9a-fA-F.:]++/\d++)[ \t]++)?"
    r"(?:via (?P<via>\S++) on \S++|dev \S++|unicast|unreachable|blackhole|prohibit\w*|multipath) ++"
    r"\[(?P<source>[^]\n]{1,200})\] *+(?P<best>[*!]?) *+"
    r"\((?P<weight>\d++)[^)\n]{0,40}\)(?P<bgp> \[(?:AS\d++)?[ie?]\])?"
)
SIGN = re.compile("^" + _ROUTE, re.MULTILINE)

_ATTRIBUTE = re.compile(r"\s*+(?:BGP\.(?:as_)?|bgp_|(?=from:))(\w++):(.*)|\s*+(via) (\S+)")
_COMMUNITY = re.compile(r"\((\d+), ?(\d+)(?:, ?(\d+))?\)")
_TABLE = re.compile(r"\s*Table (\S+):")
_LONGEST_LIST = 1 << 17


def _routes(text: Text, warn: Callable[[str], None]) -> Iterator[dict[str, str]]:
    """Each route's fields. Of several tables, the first of each family counts."""
    route: dict[str, str] = {}
    tables: dict[bool, str] = {}
    table = prefix = last = skipped = ""
    started_at = first_at = 0
    for line in text.lines():
        if found := _ATTRIBUTE.match(line):
            last = found[1] or found[3]
            route.setdefault(last, (found[2] or found[4] or "").strip())
        elif found := SIGN.match(line):
            if "prefix" in route:
                yield route
            prefix, route, last = found["prefix"] or prefix, {}, ""
            started_at, first_at = text.number, first_at or text.number
            if tables.setdefault(":" in prefix, table) == table:
                route = {k: v for k, v in found.groupdict().items() if v} | {"prefix": prefix}
            elif table != skipped:
                warn(f"line {text.number}: skipped the table {(skipped := table)}")
        elif found := _TABLE.match(line):
            table = found[1]
        elif line.lstrip().startswith("(") and last.endswith("community"):
            if len(route.get(last, "")) < _LONGEST_LIST:
                route[last] = route.get(last, "") + line
        elif re.match(r"[0-9a-fA-F.:]++/\d++\s", line):
            text.whole = False
            if not text.in_last_line:
                raise ValueError(f"{line[:60]!r} is not a route as BIRD shows it")
    # BIRD gives every BGP route a local preference, and any other at least its type.
    lacking = "local_pref" not in route if "bgp" in route else started_at == text.number
    if route and lacking and started_at > first_at:
        text.whole = False
    elif "prefix" in route:
        yield route


def _shown(route: dict[str, str]) -> Shown:
    get, best = route.get, "best" in route
    if "path" not in route or "next_hop" not in route:
        if "bgp" in route:
            raise ValueError("the routes have no attributes. Give `show route all`.")
        return Shown(OWN, OWN, "", "IGP", weight=route["weight"], best=best)
    hop = route["next_hop"].partition(" ")[0]
    # The sender is left out where it is the gateway.
    peer = route["source"].partition(" from ")[2] or get("from") or get("via") or hop
    listed = _COMMUNITY.findall(get("community", "") + get("large_community", ""))
    return Shown(
        peer.partition("%")[0],
        hop,
        route["path"].removesuffix("..."),
        get("origin", "Incomplete"),
        get("local_pref", ""),
        get("med", ""),
        route["weight"],
        " ".join(":".join(filter(None, parts)) for parts in listed),
        best,
    )


def read(stream: Stream, warn: Callable[[str], None]) -> Iterator[Entry]:
    text = Text(stream, warn)
    routes = _routes(text, lambda what: warn(f"{stream.path}: {what}"))
    yield HEAD
    with text.reading():
        for prefix, group in groupby(routes, lambda route: route["prefix"]):
            shown = [_shown(route) for route in islice(group, MOST_ROUTES_TO_A_PREFIX + 1)]
            yield from text.table_entries(prefix, shown)
