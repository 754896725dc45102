"""Reads bytes per destination from an `ip,bytes` file, as nfdump or a spreadsheet writes it."""

import csv
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from supercharger.errors import InputError
from supercharger.flows import nfdump
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    bits_of,
    end_of,
    family_of,
    first_address,
    last_address,
    parse_address,
    parse_prefix,
    prefix_length,
)
from supercharger.textfile import read_lines, unstyled

LONGEST_LINE = 4096
MOST_DESTINATIONS = 10_000_000

_ADDRESS_TITLES = (
    *("da", "dstip", "dstipaddr", "dstipaddrport", "dstaddr", "dst", "ipdst", "destination"),
    *("destinationip", "destinationaddress", "destip", "dstnetwork", "dstnet", "netdst"),
    *("dstprefix", "prefix", "network", "ip", "address", "val"),
)
_BYTES_TITLES = ("bytes", "ibyt", "byt", "inbyte", "inbytes", "octets")
_SOURCE_TITLE = re.compile(
    r"sa|(ip|net)?(src|source)(ip|net|network|prefix|host)?(addr|address)?(port)?"
)
_COUNT_TITLE = re.compile(r"(i|in|total)?(packets?|pkts?|pps|flows)")
_TOP_OF_OTHERS = re.compile(r"Top \d+ (Src )?IP Addr")
_JSON_FIELD = re.compile(r'"(in_bytes|dst[46]_addr)"\s*:\s*"?([^",\s]*)')
_LINES_OF_TITLE = 5
_REMARK = re.compile(r"#|```|sep=.$|No match(ing|ed) flows|Summary:|Time window:|Total\b|Sys:")
_HAS_ADDRESS = re.compile(
    r"\d\.\d{1,9}\.\d{1,9}\.\d|::|([0-9a-f]{1,4}:){4}|:[0-9a-f]*+\.\.", re.IGNORECASE
)
_SHORTENED_IPV6 = re.compile(r"(?=.*:)[0-9a-f:.]+\.\.[0-9a-f:.]+", re.IGNORECASE)
_GROUPED = re.compile(r"([1-9]\d{0,2}([,.' \u2019\xa0\u202f])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,]0+)?")
_NUMBER = re.compile(r"\+?(\d{1,20}(?:[.,]\d{1,20})?(?:E\+?\d\d?)?)\s*([KMGT]?)", re.IGNORECASE)
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_EXPECTED = "Each line needs a destination and its bytes, such as 192.0.2.7,9583."


class _Columns(NamedTuple):
    address: int = 0
    size: int = 1
    total: int = 2
    spaced: bool = False
    """It is one of nfdump's tables."""
    ports: bool = False


class Totals(NamedTuple):
    """Bytes by destination. Lines for the same one add up."""

    by_address: dict[Address, int]
    by_prefix: dict[Prefix, int]

    def placed(self, routes: Iterable[Prefix] = ()) -> dict[Address, int]:
        """A prefix's bytes go to its first address that no longer prefix or route takes."""
        if not self.by_prefix:
            return self.by_address
        traffic, known = Counter(self.by_address), sorted({*routes, *self.by_prefix})
        for prefix, size in self.by_prefix.items():
            address, at = first_address(prefix), bisect_right(known, prefix)
            while at < len(known) and first_address(known[at]) == address <= last_address(prefix):
                address = last_address(known[at]) + 1
                at = bisect_right(known, end_of(known[at]) - 1)
            traffic[address if address <= last_address(prefix) else first_address(prefix)] += size
        return traffic


def read_traffic(
    path: Path, warn: Callable[[str], None], families: Collection[Family] = (Family.IPV4,)
) -> dict[Address, int]:
    return read_totals(path, warn, families).placed()


def read_totals(
    path: Path, warn: Callable[[str], None], families: Collection[Family] = (Family.IPV4,)
) -> Totals:
    """Lines of any other family are skipped, with a warning."""
    by_address: dict[Address, int] = {}
    by_prefix: dict[Prefix, int] = {}
    rows, skipped = _Rows(), Counter[Family]()
    try:
        for destination, written in rows.of(read_lines(path, warn)):
            host, slash, _ = destination.partition("/")
            key, size, totals = _destination(host), _size(written), by_address
            family = Family.IPV6 if key is None else family_of(key)
            if key is None or family not in families:
                skipped[family] += 1
                continue
            # nfdump writes /0 after an address whose exporter gave no mask.
            if slash and (
                prefix_length(prefix := parse_prefix(destination[:60])) or not bits_of(key)
            ):
                key, totals = prefix, by_prefix
            if size:
                totals[key] = totals.get(key, 0) + size
            if len(totals) > MOST_DESTINATIONS:
                raise ValueError(f"more destinations than the limit of {MOST_DESTINATIONS:,}")
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: line {rows.number}: {error}") from None
    for family, count in skipped.items():
        why = " that nfdump has shortened: give it -6" if family in families else ""
        if by_address or by_prefix or why:
            warn(f"{path}: skipped {count} {family.label} line{'s' * (count != 1)}{why}")
    if not (by_address or by_prefix):
        wanted = " or ".join(family.label for family in families)
        raise InputError(f"{path}: holds no {wanted} traffic. {_EXPECTED}")
    return Totals(by_address, by_prefix)


class _Rows:
    """Finds the destination and the bytes in each line, as text."""

    def __init__(self) -> None:
        self.number = 0

    def of(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[str, str]]:
        columns = _Columns()
        titles: dict[str, int] = {}
        any_row = any_header = in_summary = False
        for self.number, line in lines:
            if len(line) > LONGEST_LINE:
                raise ValueError(f"is longer than the limit of {LONGEST_LINE:,} characters")
            if line == "[" and not any_row:
                return (yield from self._json(lines))
            line = unstyled(line)
            cells = _cells(line)
            if not cells or _REMARK.match(line.lstrip('"')):
                continue
            if not _HAS_ADDRESS.search(line):
                if named := _header(line, cells):
                    columns, any_header, in_summary = named, True, False
                    continue
                # nfdump's CSV ends with this word and a small table of totals.
                in_summary |= line == "Summary"
                if in_summary or line in titles:
                    continue
                _refuse_other_figures(line, nfdump.titles(line) or cells)
                if not any_row and len(titles) < _LINES_OF_TITLE and not _looks_like_data(cells):
                    titles[line], any_header = self.number, False
                    continue
            any_row = True
            if columns.spaced:
                parted = len(cells) == columns.total > 2
                yield _row(cells if parted else nfdump.values(line), columns)
            else:
                flow = nfdump.headless_flow(line) if " -> " in line else None
                yield flow or _row(cells, columns)
        if titles and not (any_row or any_header):
            line, self.number = next(iter(titles.items()))
            raise ValueError(f"{line[:60]!r} is not traffic. {_EXPECTED}")

    def _json(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[str, str]]:
        """`nfdump -o json` has a field to a line."""
        found: dict[bool, str] = {}
        for self.number, line in lines:
            if field := _JSON_FIELD.match(line):
                found[field[1] == "in_bytes"] = field[2]
            elif line.startswith("}"):
                if len(found) == 2:
                    yield found[False], found[True]
                found = {}


def _cells(line: str) -> list[str]:
    delimiter = next((mark for mark in ";|," if mark in line), None)
    if "\t" in line and not re.search(r"[;|,]\s*\t|\t\s*[;|,]", line):
        delimiter = "\t"
    if delimiter is None or (
        delimiter == "," and re.match(r"(?i)([\d.]+|[\da-f]{4}:[\da-f:]+) +\d", line)
    ):
        cells = line.split(None, 1)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("'\"") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names(titles: list[str]) -> list[str]:
    return [re.sub(r"[^a-z]", "", title.lower()) for title in titles]


def _header(line: str, cells: list[str]) -> _Columns | None:
    spaced = nfdump.titles(line)
    names = _names(spaced or cells)
    if "".join(names) == "dstipaddrbytes":
        return _Columns()
    address = next((names.index(name) for name in _ADDRESS_TITLES if name in names), None)
    size = next((names.index(name) for name in _BYTES_TITLES if name in names), None)
    if address is None or size is None:
        return None
    # With a format of the user's own, the header has spaces whatever parts the values.
    return _Columns(address, size, len(names), bool(spaced), names[address].endswith("port"))


def _refuse_other_figures(line: str, titles: list[str]) -> None:
    names = _names(titles) if len(titles) > 1 else []
    to_destinations = any(name in _ADDRESS_TITLES for name in names)
    if _TOP_OF_OTHERS.match(line) or (
        any(map(_SOURCE_TITLE.fullmatch, names)) and not to_destinations
    ):
        raise ValueError(f"the header names sources, and not destinations alone. {_EXPECTED}")
    if any(map(_COUNT_TITLE.fullmatch, names)) and not set(names) & set(_BYTES_TITLES):
        raise ValueError(f"the header names packets or flows, and not bytes. {_EXPECTED}")


def _looks_like_data(cells: list[str]) -> bool:
    """A first row with a mistyped address is an error, and not a title."""
    return len(cells) == 2 and bool(_NUMBER.fullmatch(cells[1])) and "." in cells[0]


def _row(cells: list[str], columns: _Columns) -> tuple[str, str]:
    if len(cells) > columns.total:
        raise ValueError(
            f"{len(cells)} columns where {columns.total} are expected. {_EXPECTED} "
            "A wider file needs a header that names the columns ip and bytes."
        )
    if len(cells) <= max(columns.address, columns.size):
        raise ValueError(f"{' '.join(cells)[:60]!r} lacks a column. {_EXPECTED}")
    destination = cells[columns.address]
    return nfdump.without_port(destination) if columns.ports else destination, cells[columns.size]


def _destination(text: str) -> Address | None:
    """None for an IPv6 address that lacks its middle."""
    if ":" not in text:
        return parse_address(text[:60])
    if _SHORTENED_IPV6.fullmatch(text):
        return None
    address = parse_address(text[:60])
    # nfdump writes ::192.0.2.7 for IPv4 flows whose template has room for both families.
    return (
        address & 0xFFFF_FFFF if re.fullmatch(r"::(ffff:)?\d+\.[\d.]+", text.lower()) else address
    )


def _size(text: str) -> int:
    if text.isascii() and text.isdigit() and len(text) <= 20:
        return int(text)
    if len(text) <= 30 and (grouped := _GROUPED.fullmatch(text)):
        if grouped[2] == "." and text.count(".") == 1 and "," not in text:
            raise ValueError(
                f"{text!r} may have a decimal point or a thousands separator. "
                "Write the bytes as plain digits."
            )
        return int(grouped[1].replace(grouped[2], ""))
    if number := _NUMBER.fullmatch(text):
        return round(Decimal(number[1].replace(",", ".")) * _UNITS[number[2].upper()])
    raise ValueError(f"{text[:60]!r} is not a number of bytes such as 9583 or 1.2 M")
