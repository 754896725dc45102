"""The table that Cisco's systems and FRR print for `show ip bgp` and `show bgp ipv6 unicast`.

       Network          Next Hop            Metric LocPrf Weight Path
    *> 192.0.2.0/24     10.0.0.11                     200      0 64500 64510 i
    *                   10.0.0.12                              0 64501 64510 i

Only its place tells what a number is. A long prefix or next hop pushes the rest to the next line.
"""

import re
from collections.abc import Callable, Iterator

from supercharger.bgp.recordings.records import Entry, Memo
from supercharger.bgp.recordings.shown import HEAD, MOST_ROUTES_TO_A_PREFIX, OWN, Shown, Text
from supercharger.textfile import Stream

SIGN = re.compile(r"(Network)\s+(Next Hop)\s+Metric\s+(LocPre?f)\s+(Weight)\s+Path")

_PAGER = re.compile(r" ?--More-- ?(?:\x08+ *\x08+)?")
_FLAGS = re.compile(r"[*>=|&sdhirSRxmbfactLVINUel ]*+(?=[\d:])")
_WORD = re.compile(r"\S+")
_DEFAULT_PREFERENCE = re.compile(r"Default local pref (\d+)")
_VRF = re.compile(r"(?:Route Distinguisher:|vrf id|table information for VRF) ([^\s,]+)")
_AFTER_NEXT_HOP = re.compile(r"[(@<%].*")
_ORIGINS = {"i": "IGP", "e": "EGP", "?": "INCOMPLETE"}
_OWN_WEIGHT = "32768"
_SLACK = 3
"""How far from its title a column may end. RPKI's codes shift some releases' rows by one."""
_LONGEST_ROUTE = 1 << 16


def _with_length(network: str) -> str:
    """The length is left out where it is that of the address's class."""
    first = network.partition(".")[0]
    if "/" in network or not first.isdecimal():
        return network
    length = 8 if int(first) < 128 else 16 if int(first) < 192 else 24
    return f"{network}/{0 if network == OWN else length}"


def _usable(flags: str) -> bool:
    """Suppressed, stale and RIB-failure routes have another mark in place of the asterisk."""
    marked = "*" in flags or ">" in flags or flags.lstrip("VINU")[:2].strip()[:1] in ("r", "s", "S")
    return marked and "d" not in flags and "h" not in flags


class _Columns:
    def __init__(self, header: re.Match[str]) -> None:
        self.network, self.next_hop = header.start(1), header.start(2)
        self.local_pref_end, self.weight_end = header.end(3), header.end(4)
        self.values = Memo(self._values)

    def _values(self, text: str) -> tuple[str, str, str, str, str]:
        """The path, origin, local preference, MED and weight of a line with all else blanked."""
        words = list(_WORD.finditer(text))
        weight = min(words, key=lambda word: abs(word.end() - self.weight_end))
        shift, before = weight.end() - self.weight_end, words[: words.index(weight)]
        if abs(shift) > _SLACK or len(before) > 2 or not weight[0].isdecimal():
            raise ValueError("the columns are not under their titles. Keep the output's spaces.")
        local_pref = ""
        if before and before[-1].end() - shift >= self.local_pref_end - _SLACK:
            local_pref = before.pop()[0]
        *path, origin = text[weight.end() :].split()
        return (
            " ".join(path),
            _ORIGINS[origin],
            local_pref,
            before[0][0] if before else "",
            weight[0],
        )

    def start_of(self, line: str) -> int | None:
        """Where the flags end, if this line starts a route. An IPv6 prefix can look like some."""
        flags = _FLAGS.match(line)
        if flags is None or len(flags[0].rstrip()) > self.network + _SLACK + 1:
            return None
        start = flags.end()
        while start > self.network and line[start - 1] in "abcdef" and ":" in line:
            start -= 1
        return start


def _ends_a_route(line: str) -> bool:
    return line[-1] in _ORIGINS and line[-2:-1] == " "


def read(stream: Stream, warn: Callable[[str], None]) -> Iterator[Entry]:
    text = Text(stream, warn)
    lines = filter(None, (_PAGER.sub("", line).expandtabs().rstrip() for line in text.lines()))
    columns: _Columns | None = None
    default_pref = vrf = network = ""
    routes: list[Shown] = []
    yield HEAD
    with text.reading():
        for line in lines:
            start = columns.start_of(line) if columns else None
            if columns is None or start is None:
                if header := SIGN.search(line):
                    columns = _Columns(header)
                elif found := _DEFAULT_PREFERENCE.match(line):
                    default_pref = found[1]
                elif (found := _VRF.search(line)) and (vrf := vrf or found[1]) != found[1]:
                    raise ValueError("a second VRF starts here. Show one table at a time.")
                elif columns and _ends_a_route(line):
                    raise ValueError("this route has no address for a next hop. Give FRR's JSON.")
                continue
            flags, word = line[:start], line[start:].partition(" ")[0]
            if start < columns.next_hop - _SLACK:
                yield from text.table_entries(network, routes)
                network, routes = _with_length(word), []
                line = line[start + len(word) :].rjust(len(line)) if line[start:] != word else ""
            rest = _rest_of_route(line, lines, columns)
            if rest is None:
                text.whole = False
            elif not network:
                raise ValueError("this route has no prefix before it")
            elif _usable(flags) and len(routes) <= MOST_ROUTES_TO_A_PREFIX:
                hop, (path, origin, pref, med, weight) = rest[0], columns.values[rest[1]]
                peer = OWN if weight == _OWN_WEIGHT and not path else hop
                pref = pref or default_pref
                routes.append(Shown(peer, hop, path, origin, pref, med, weight, "", ">" in flags))
        yield from text.table_entries(network, routes)


def _rest_of_route(line: str, lines: Iterator[str], columns: _Columns) -> tuple[str, str] | None:
    """The next hop, and what follows it, in its own columns. None if the file ends first."""
    line = line or next(lines, "")
    hop = _WORD.search(line, columns.next_hop - _SLACK)
    if hop is None:
        return None
    rest = line[hop.end() :].rjust(len(line)) if hop.end() < len(line) else next(lines, "")
    while rest and not _ends_a_route(rest):
        more = next(lines, "")
        if len(rest) > _LONGEST_ROUTE or more.lstrip().startswith(("*", ">")):
            raise ValueError("the route before this line does not end in an origin: i, e or ?")
        rest = more and f"{rest} {more}"
    return (_AFTER_NEXT_HOP.sub("", hop[0]), rest) if rest else None
