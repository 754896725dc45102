"""The text that `bgpdump -m` prints, one route, withdrawal or state change to a line.

    TABLE_DUMP2|time|B|peer|AS|prefix|path|origin|next hop|local pref|MED|communities|NAG||
    BGP4MP|time|W|peer|AS|prefix
    BGP4MP|time|STATE|peer|AS|old|new

Announcements have A for B. Types that end in _AP have a path id after the prefix.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from socket import AF_INET, inet_pton

from supercharger.bgp.recordings.records import (
    HOW_TO_DUMP,
    MEMO_SIZE,
    Entry,
    Memo,
    Record,
    Rows,
    Sessions,
    update,
)
from supercharger.errors import InputError
from supercharger.model.addresses import NETMASKS, Prefix, parse_address, parse_prefix
from supercharger.model.events import BgpEvent, Ignored, Update
from supercharger.model.routes import (
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    ORIGINS,
    AsPath,
    Attributes,
    LargeCommunity,
)
from supercharger.textfile import NotTextError, Stream

SIGN = re.compile(r"^[ \t]*+(TABLE_DUMP|BGP4MP)\w* *\|[\d. ]*\| *([ABW]|STATE) *\|", re.MULTILINE)

_TYPE = re.compile(r"(TABLE_DUMP(2|_V2)?|BGP4MP(_ET)?(_LOCAL)?)(_AP)?")
_TIME = re.compile(r"[0-9]{1,15}(\.[0-9]+)?")
_CONFEDERATION = re.compile(r"\([0-9 ,.]*\)|\[[0-9 ,.]*\]")
_HOP = re.compile(r"\{([^{}]*)\}|(\S+)")
_LENGTHS = {str(length): (mask, length) for length, mask in enumerate(NETMASKS)}
_ORIGINS = {name: code for code, name in enumerate(ORIGINS)}
_COMMUNITIES = {
    "no-export": NO_EXPORT,
    "no-advertise": NO_ADVERTISE,
    "local-as": NO_EXPORT_SUBCONFED,
    "no-export-subconfed": NO_EXPORT_SUBCONFED,
    "no-peer": 0xFFFF_FF04,
    "blackhole": 0xFFFF_029A,
    "graceful-shutdown": 0xFFFF_0000,
    "internet": 0,
}
_COMMON_LINES = {
    "TABLE_DUMP2": "B",
    "TABLE_DUMP": "B",
    "BGP4MP": "A",
    "BGP4MP_ET": "A",
}
_UNKNOWN_ATTRIBUTES = re.compile(r"[0-9a-fA-F: ]*")
_BAD_PATH = "! Error !"
_ROUTE_FIELDS = 15


def number(text: str, what: str, bits: int = 32) -> int:
    text = text.strip()
    if text.isascii() and text.isdigit() and len(text) <= 10 and not int(text) >> bits:
        return int(text)
    raise ValueError(f"{text[:40]!r} is not {what}")


def _asn(text: str) -> int:
    high, dot, low = text.partition(".")
    if dot:
        return number(high, "an AS number", 16) << 16 | number(low, "an AS number", 16)
    return number(text, "an AS number")


def _time(text: str) -> float:
    if not _TIME.fullmatch(text.strip()):
        raise ValueError(f"{text[:40]!r} is not a time in seconds since 1970")
    return float(text)


def _prefix(text: str) -> Prefix:
    address, _, length = text.partition("/")
    try:
        mask, bits = _LENGTHS[length]
        return (int.from_bytes(inet_pton(AF_INET, address)) & mask) << 8 | bits
    except (KeyError, OSError, ValueError):
        return parse_prefix(text.strip())


def _prefixes(texts: Sequence[str]) -> list[Prefix]:
    """Each peer's route repeats the prefix, which is parsed and stored once."""
    prefixes, last, prefix, from_bytes = [], None, 0, int.from_bytes
    try:
        for text in texts:
            if text != last:
                address, _, length = (last := text).partition("/")
                mask, bits = _LENGTHS[length]
                prefix = (from_bytes(inet_pton(AF_INET, address)) & mask) << 8 | bits
            prefixes.append(prefix)
    except (KeyError, OSError, ValueError):
        return list(map(Memo(_prefix).__getitem__, texts))
    return prefixes


def _communities(text: str) -> tuple[tuple[int, ...], tuple[LargeCommunity, ...]]:
    found, large = [], []
    for word in text.lower().split():
        parts = word.split(":")
        if word in _COMMUNITIES:
            found.append(_COMMUNITIES[word])
        elif len(parts) == 2:
            high, low = (number(part, "half of a community", 16) for part in parts)
            found.append(high << 16 | low)
        elif len(parts) == 3:
            asn, first, second = (number(part, "a third of a large community") for part in parts)
            large.append((asn, first, second))
        else:
            raise ValueError(f"{word[:40]!r} is not a community")
    return tuple(found), tuple(large)


class Parser:
    def __init__(self) -> None:
        self.times = Memo(_time)
        self.asns = Memo(_asn)
        self.addresses = Memo[str, int](lambda text: parse_address(text.strip()))
        self.attributes = Memo(self._attributes)
        self._details = Memo(self._after_path)
        self._paths: dict[AsPath, AsPath] = {}
        self._sessions = Sessions()
        self.recognised = False
        self._faults, self._first_fault = 0, ""

    def skip(self, line: int, cause: object) -> None:
        """For what bgpdump prints from a malformed record, which the MRT reader skips too."""
        self._faults += 1
        self._first_fault = self._first_fault or f"line {line}: {cause}"

    def report(self, path: Path, warn: Callable[[str], None]) -> None:
        if self._faults:
            skipped = f"skipped what could not be read ({self._faults} in all)"
            warn(f"{path}: {self._first_fault}; {skipped}")

    def prefix(self, text: str, line: int) -> Prefix | None:
        try:
            return _prefix(text[:60])
        except ValueError as error:
            self.skip(line, error)
            return None

    def route(self, peer: int, prefix: Prefix, attributes: Attributes | None) -> BgpEvent:
        return update(peer, attributes, (prefix,))

    def _attributes(self, text: str) -> Attributes:
        path, _, rest = text.partition("|")
        next_hop, details = self._details[rest]
        hops = self._path(path)
        if len(self._paths) >= MEMO_SIZE:
            self._paths.clear()
        return tuple.__new__(Attributes, (next_hop, self._paths.setdefault(hops, hops), *details))

    def _after_path(self, text: str) -> tuple[int, tuple[object, ...]]:
        fields = text.split("|")
        if len(fields) < 6:
            raise ValueError("the route has too few fields")
        # With -l the large communities follow the others. With -u, hex digits come last.
        if len(fields) > 6 and fields[6].strip() in ("AG", "NAG"):
            fields[4] += " " + fields.pop(5)
        if len(fields) > 8 and not _UNKNOWN_ATTRIBUTES.fullmatch("".join(fields[8:]).strip()):
            raise ValueError("the route has too many fields; is a line break missing?")
        origin = _ORIGINS.get(fields[0].strip().upper())
        if origin is None:
            raise ValueError(f"{fields[0][:40]!r} is not an origin (IGP, EGP or INCOMPLETE)")
        local_pref = number(fields[2].strip() or "0", "a local preference") or None
        med = number(fields[3].strip() or "0", "a MED") or None
        communities, large = _communities(fields[4])
        details = origin, med, local_pref, communities, b"", (), large, None
        return self.addresses[fields[1]], details

    def _path(self, text: str) -> AsPath:
        asn = self.asns.__getitem__
        try:
            return tuple(map(asn, text.split()))
        except ValueError:
            return tuple(
                asn(single) if single else tuple(map(asn, members.replace(",", " ").split()))
                for members, single in _HOP.findall(_CONFEDERATION.sub(" ", text))
                if single or members.strip()
            )

    def rows(self, lines: list[str]) -> Entry | None:
        """Lines that are all plain routes of a table, with one time. None for any others."""
        if not (self.recognised and lines and lines[0].startswith("TABLE_DUMP")):
            return None
        start = "|".join(lines[0].split("|")[:3]) + "|"
        # If the first and the last in sorted order start so, all do.
        if not (min(lines).startswith(start) and max(lines).startswith(start)):
            return None
        try:
            kind, time, action, _ = start.split("|")
            if _COMMON_LINES.get(kind) != action:
                return None
            fields = [line.removeprefix(start).split("|", 3) for line in lines]
            peers, asns, prefixes, routes = zip(*fields, strict=True)
            rows = Rows(
                list(map(self.addresses.__getitem__, peers)),
                list(map(self.asns.__getitem__, asns)),
                list(map(self.attributes.__getitem__, routes)),
                _prefixes(prefixes),
            )
            return self.times[time], 0, True, rows
        except ValueError:
            return None

    def forget(self) -> None:
        """The memos refer back to the parser, so only a collection would free them."""
        for memo in self.attributes, self._details, self._paths, self.asns:
            memo.clear()

    def parse(self, line: str, place: int) -> Record | None:
        """Any line. None if it says nothing about routes; ValueError if it is wrong."""
        fields = [field.strip() for field in line.split("|")]
        if fields[0].startswith("#") or not any(fields):
            return None
        if not _TYPE.fullmatch(fields[0]):
            raise ValueError(f"{line.strip()[:40]!r} is not a line of `bgpdump -m`")
        self.recognised = True
        if len(fields) < 6:
            raise ValueError("the line has too few fields")
        kind, time, action, peer, asn, *rest = fields
        event = self._event(kind, action, self.addresses[peer], rest, place)
        return (self.times[time], self.asns[asn], action == "B", event) if event else None

    def _event(
        self, kind: str, action: str, peer: int, fields: list[str], line: int
    ) -> BgpEvent | None:
        if action not in ("A", "B", "W", "STATE"):
            raise ValueError(f"{action[:40]!r} is none of A, B, W and STATE")
        add_path = kind.endswith("_AP")
        if (add_path or action == "STATE") and len(fields) < 2:
            raise ValueError("the line has too few fields")
        if action == "STATE":
            old, new = (number(field, "a session state") for field in fields[:2])
            return self._sessions.change_state(peer, old, new)
        prefix = self.prefix(fields.pop(0), line)
        path_id = number(fields.pop(0), "a path id") if add_path else 0
        if action == "W" and any(fields):
            raise ValueError("the withdrawal has too many fields; is a line break missing?")
        if fields and _BAD_PATH in fields[0]:
            self.skip(line, "the AS path is malformed")
            action = "W"
        attributes = None if action == "W" else self.attributes["|".join(fields)]
        if prefix is None:
            return None
        if "_LOCAL" in kind:
            return Ignored(peer, "sent")
        if add_path:
            return self._sessions.change(peer, prefix, path_id, attributes)
        return self.route(peer, prefix, attributes)


def _starts_a_line(text: str) -> bool:
    kind = text.partition("|")[0].strip()
    return bool(_TYPE.fullmatch(kind) or (text and any(k.startswith(text) for k in _COMMON_LINES)))


def _is_whole(line: str) -> bool:
    """Whether a last line that lacks its line break is sure to lack nothing else."""
    fields = [field.strip() for field in line.split("|")]
    add_path = fields[0].endswith("_AP")
    if len(fields) < 6:
        return False
    if fields[2] == "STATE" or (fields[2] == "W" and add_path):
        return len(fields) > 6 and fields[6] != ""
    if fields[2] == "W":
        # A /2 may be what is left of a /24. No IPv6 route is as short as a /9.
        address, _, length = fields[5].partition("/")
        return len(length) > 1 or (":" not in address and length not in ("", "1", "2", "3"))
    return len(fields) >= _ROUTE_FIELDS + add_path


def _line_batches(stream: Stream, parser: Parser) -> Iterator[list[str]]:
    try:
        yield from stream.line_batches()
    except NotTextError:
        if parser.recognised or stream.head.startswith((b"TABLE_DUMP", b"BGP4MP")):
            raise
        raise InputError(
            f"{stream.path}: is neither an MRT file nor a table in text.\n{HOW_TO_DUMP}"
        ) from None


def read(stream: Stream, warn: Callable[[str], None]) -> Iterator[Entry]:
    parser = Parser()
    times, asns, addresses, known = parser.times, parser.asns, parser.addresses, parser.attributes
    common, new = _COMMON_LINES.get, tuple.__new__
    count = 0
    last_prefix = last_time = None
    announced: tuple[Prefix, ...] = ()
    seconds = 0.0
    try:
        for lines in _line_batches(stream, parser):
            if rows := parser.rows(lines):
                count += len(lines)
                yield rows
                continue
            for line in lines:
                count += 1
                # Nearly every line is a plain route, and shares its time, and in a table
                # its prefix, with the line before. Those take no call of a Python function.
                fields = line.split("|", 6)
                if len(fields) == 7 and parser.recognised:
                    kind, time, action, peer, asn, prefix, rest = fields
                    if common(kind) == action:
                        try:
                            if prefix != last_prefix:
                                announced, last_prefix = (_prefix(prefix),), prefix
                            if time != last_time:
                                seconds, last_time = times[time], time
                            event = new(Update, (addresses[peer], known[rest], announced, ()))
                        except ValueError:
                            pass
                        else:
                            yield seconds, asns[asn], action == "B", event
                            continue
                if line and (record := parser.parse(line, count)):
                    yield record
        count += 1
        tail = stream.tail.strip()
        if not parser.recognised and not _starts_a_line(tail):
            parser.parse(tail, count)
            raise InputError(
                f"{stream.path}: "
                + ("cut short before its first record" if stream.cut_short else "is empty")
                + "; expected a BGP table or updates"
            )
        whole = not tail or tail.startswith("#") or _is_whole(tail)
        if stream.cut_short or not whole:
            warn(f"{stream.path}: cut short in line {count}; using what comes before")
        elif record := parser.parse(tail, count):
            yield record
        parser.report(stream.path, warn)
        parser.forget()
    except ValueError as error:
        hint = (
            ""
            if parser.recognised
            else f". Expected an MRT file, or routes with their paths.\n{HOW_TO_DUMP}"
        )
        raise InputError(f"{stream.path}: line {count}: {error}{hint}") from None
