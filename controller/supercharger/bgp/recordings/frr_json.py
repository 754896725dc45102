"""FRR's `show ip bgp json`, a prefix at a time: a full table is a gigabyte of it."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from supercharger.bgp.recordings.records import Entry
from supercharger.bgp.recordings.shown import HEAD, OWN, Shown, Text
from supercharger.textfile import Stream

SIGN = re.compile(r'"routes"\s*:\s*\{')

LONGEST_ENTRY = 4 << 20

_PREFIX = re.compile(r'"([0-9a-fA-F.:]{2,45}/\d{1,3})"\s{0,99}:\s{0,99}(?=\[)')
_SETTING = re.compile(r'"(defaultLocPrf|vrfId|nexthops)"\s*:\s*"?(\d*)')
_NO_PEER = "(unspec)"


def _shown(route: dict[str, Any], default_pref: str) -> Shown:
    get, hop = route.get, str(route["nexthops"][0]["ip"])
    peer = str(get("peerId", hop))
    return Shown(
        OWN if peer == _NO_PEER else peer,
        hop,
        str(route["path"] if "path" in route else route["aspath"]),
        str(route["origin"]),
        str(get("locPrf", get("localpref", default_pref))),
        str(get("metric", get("med", ""))),
        str(get("weight", "")),
        best=bool(get("bestpath")),
    )


def read(stream: Stream, warn: Callable[[str], None]) -> Iterator[Entry]:
    text, decode, pieces = Text(stream, warn), json.JSONDecoder().raw_decode, stream.text()
    settings: dict[str, str] = {}
    data, at, text.number = "", 0, 1
    yield HEAD
    with text.reading():
        while True:
            key, fault = _PREFIX.search(data, at), None
            try:
                routes, end = decode(data, key.end()) if key else (None, at)
            except json.JSONDecodeError as error:
                key, fault = None, error
            except RecursionError:
                raise ValueError("is nested deeper than any table of FRR's") from None
            if key is None:
                if len(data) - at <= LONGEST_ENTRY and (more := next(pieces, None)) is not None:
                    data, at = data[at:] + more, 0
                    continue
                # An error with no whole route after it is where the file was cut.
                if fault and "}" in data[fault.pos + 1 :]:
                    text.number += data.count("\n", at, fault.pos)
                    raise ValueError(f"not valid JSON: {fault.msg}")
                if len(data) - at > LONGEST_ENTRY:
                    raise ValueError(
                        f"no whole prefix within the limit of {LONGEST_ENTRY >> 20} MB"
                    )
                text.whole = not fault and data.count("}", at) >= 2
                return
            text.number += data.count("\n", at, key.end())
            for name, value in _SETTING.findall(data, at, key.start()):
                if name == "nexthops":
                    raise ValueError("the routes before this prefix have none of their own")
                if settings.setdefault(name, value) != value:
                    raise ValueError("a second VRF starts here. Show one table at a time.")
            try:
                pref = settings.get("defaultLocPrf", "")
                usable = [_shown(route, pref) for route in routes or () if route.get("valid")]
            except (LookupError, TypeError, AttributeError):
                raise ValueError(
                    f"a route to {key[1]} lacks its path, origin or next hop. "
                    "Give `show ip bgp json`, without `detail`."
                ) from None
            yield from text.table_entries(key[1], usable)
            text.number += data.count("\n", key.end(), end)
            at = end
