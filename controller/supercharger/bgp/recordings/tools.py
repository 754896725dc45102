"""The text of bgpreader and bgpkit-parser, and bgpdump's forms other than plain `-m`.

Each is put as the fields of `bgpdump -m`, so that all give the same routes.
"""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain

from supercharger.bgp.recordings.records import Record
from supercharger.bgp.recordings.shown import Text
from supercharger.model.routes import ORIGINS
from supercharger.textfile import Stream

SIGN_OF_LINES = re.compile(
    r"^[ \t]*+([RU] *\| *[RAWS] *\| *\d|[AW] *\| *\d+[.\d]* *\|"
    r"|(TABLE_DUMP|BGP4MP)\w* *\| *\d+ *(/|\| *\d))",
    re.MULTILINE,
)
SIGN_OF_BLOCKS = re.compile(r"^[ \t]*+TYPE: (TABLE_DUMP|BGP4MP)", re.MULTILINE)

_TABLE, _UPDATES = "TABLE_DUMP2", "BGP4MP"
_ESTABLISHED, _IDLE = "6", "1"
_LONGEST_BLOCK = 100_000
_NOT_PLAIN_COMMUNITY = re.compile(r"(?<!\S)(?!(?:\d++:\d++(?::\d++)?|no-\S++|blackhole)(?!\S))\S++")


@lru_cache(64)
def _seconds(text: str) -> str:
    """bgpdump writes dates in UTC, with the month first."""
    if "/" not in text:
        return text
    whole, dot, fraction = text.partition(".")
    try:
        moment = datetime.strptime(whole, "%m/%d/%y %H:%M:%S").replace(tzinfo=UTC)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a time such as 12/31/24 23:59:00") from None
    return f"{moment.timestamp():.0f}{dot}{fraction}"


def _state(name: str) -> str:
    return _ESTABLISHED if name.upper() == "ESTABLISHED" else _IDLE


def _plain(communities: str) -> str:
    """Without the extended ones, which each tool spells in its own way."""
    return _NOT_PLAIN_COMMUNITY.sub("", communities.lower().replace("lg:", ""))


def _bgpreader(fields: list[str]) -> list[str]:
    if len(fields) == 14:  # Release 1 has no router and no address for it.
        fields[5:5] = "", ""
    if len(fields) < 16:
        raise ValueError("the line has too few fields")
    _, kind, time, _, _, _, _, asn, peer, prefix, hop, path, _, communities, old, new = fields[:16]
    if kind == "S":
        # It may not know the state before.
        return [_UPDATES, time, "STATE", peer, asn, _state(old or "ESTABLISHED"), _state(new)]
    head = [_TABLE, time, "B"] if kind == "R" else [_UPDATES, time, kind]
    route = [] if kind == "W" else [path, "IGP", hop or peer, "", "", _plain(communities), ""]
    return [*head, peer, asn, prefix, *route]


def _bgpkit(fields: list[str]) -> list[str]:
    if len(fields) < 12:
        raise ValueError("the line has too few fields")
    if fields[7] in ORIGINS:
        del fields[6]  # --psv has the origin's AS numbers here.
    kind, time, peer, asn, prefix, path, origin, hop, pref, med, communities = fields[:11]
    route = [path, origin or "INCOMPLETE", hop or peer, pref, med, _plain(communities), ""]
    # Its lines do not say whether they come from a table.
    return [_UPDATES, time, kind, peer, asn, prefix, *([] if kind == "W" else route)]


def _bgpdump(fields: list[str]) -> list[str]:
    if len(fields) > 3 and fields[3] in ("A", "B", "W", "STATE"):
        del fields[1]  # -p numbers the records.
    if len(fields) < 6:
        raise ValueError("the line has too few fields")
    fields[1] = _seconds(fields[1])
    if fields[2] in ("A", "B") and len(fields) == 8 + fields[0].endswith("_AP"):
        fields += fields[3], "", "", "", ""  # -M ends with the origin.
    return fields


def read_lines(stream: Stream, warn: Callable[[str], None]) -> Iterator[Record]:
    text = Text(stream, warn)
    with text.reading():
        for line in text.lines():
            fields = [field.strip() for field in line.split("|")]
            kind = fields[0]
            if kind in ("R", "U"):
                # With -r, lines about whole records come in between.
                if len(fields) != 9:
                    yield from text.records(*_bgpreader(fields))
            elif kind in ("A", "W"):
                yield from text.records(*_bgpkit(fields))
            elif any(fields) and not line.lstrip().startswith(("#", "```", "type|")):
                yield from text.records(*_bgpdump(fields))


def read_blocks(stream: Stream, warn: Callable[[str], None]) -> Iterator[Record]:
    """What bgpdump prints with no flag: a block of `NAME: value` lines for each record."""
    text = Text(stream, warn)
    block: dict[str, str] = {}
    routes: list[tuple[str, str]] = []
    action = ""
    with text.reading():
        for line in chain(map(str.strip, text.lines()), ["TIME:"]):
            name, colon, value = line.partition(":")
            if name == "TIME":
                for fields in _block(block, routes):
                    yield from text.records(*fields)
                block, routes, action = {}, [], ""
            if line.endswith(("ANNOUNCE", "WITHDRAW")):
                action = line[-8]
            elif action and "/" in line:
                routes.append((action, line))
            elif name == "PREFIX":
                routes.append(("B", value.strip()))
            elif colon:
                # Of two IPv6 next hops the first is the global one.
                block.setdefault(name, value.strip())
            if len(routes) + len(block) > _LONGEST_BLOCK:
                raise ValueError(f"a record has more lines than the limit of {_LONGEST_BLOCK:,}")


def _block(block: dict[str, str], routes: list[tuple[str, str]]) -> Iterator[list[str]]:
    get = block.get
    peer, _, asn = (get("FROM") or get("PEER") or "N/A").partition(" AS")
    if peer == "N/A" or "TIME" not in block:
        return
    time, origin = _seconds(block["TIME"]), get("ORIGIN", "INCOMPLETE")
    if "STATE_CHANGE" in get("TYPE", ""):
        yield [_UPDATES, time, "STATE", peer, asn, *map(_state, get("STATE", "").split("/"))]
    communities = f"{get('COMMUNITY', '')} {get('LARGE_COMMUNITY', '')}"
    numbers = get("LOCAL_PREF", ""), get("MULTI_EXIT_DISC", "")
    route = [get("ASPATH", ""), origin, get("NEXT_HOP", peer), *numbers, communities, ""]
    for action, line in routes:
        prefix, _, path_id = line.partition(" PATH_ID: ")
        kind = _TABLE if action == "B" else _UPDATES + "_LOCAL" * ("LOCAL" in get("TYPE", ""))
        head = [kind + "_AP" * bool(path_id), time, action, peer, asn, prefix]
        yield [*head, *([path_id] if path_id else []), *([] if action == "W" else route)]
