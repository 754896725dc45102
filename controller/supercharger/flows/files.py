"""Reads bytes per destination from an `ip,bytes` file, as nfdump or a spreadsheet writes it."""

import csv
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from supercharger.errors import InputError
from supercharger.model.addresses import Address, parse_address
from supercharger.textfile import read_lines

_ADDRESS_TITLES = ("da", "dstip", "dstipaddr", "dstaddr", "destination", "ip", "address", "val")
_BYTES_TITLES = ("bytes", "ibyt", "byt", "inbyte", "octets")
_LINES_OF_TITLE = 5
_REMARK = re.compile(r"#|```|sep=.$|No match(ing|ed) flows|Summary:|Time window:|Total\b|Sys:")
_HAS_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d|::|([0-9a-f]+:){4}", re.IGNORECASE)
_SHORTENED_IPV6 = re.compile(r"(?=.*:)[0-9a-f:.]+\.\.[0-9a-f:.]+", re.IGNORECASE)
_GROUPED = re.compile(r"([1-9]\d{0,2}([,.' \u2019\xa0\u202f])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,]0+)?")
_NUMBER = re.compile(r"\+?(\d{1,20}(?:[.,]\d{1,20})?(?:E\+?\d\d?)?)\s*([KMGT]?)", re.IGNORECASE)
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_EXPECTED = "Each line needs a destination and its bytes, such as 192.0.2.7,9583."


class _Columns(NamedTuple):
    address: int = 0
    size: int = 1
    total: int = 2


def read_traffic(path: Path, warn: Callable[[str], None]) -> dict[Address, int]:
    """Bytes per IPv4 destination. Lines for the same destination add up."""
    traffic: dict[Address, int] = {}
    columns = _Columns()
    rows = skipped_ipv6 = 0
    titles: list[tuple[int, str]] = []
    seen_titles: set[str] = set()
    in_summary = False
    for number, line in read_lines(path, warn):
        try:
            cells = _cells(line)
            if not cells or _REMARK.match(line.lstrip('"')):
                continue
            if not _HAS_ADDRESS.search(line):
                if named := _named_columns(cells):
                    columns, titles, in_summary = named, [], False
                    continue
                # nfdump's CSV ends with this word and a small table of totals.
                in_summary |= line == "Summary"
                if in_summary or line in seen_titles:
                    continue
                if not rows and len(titles) < _LINES_OF_TITLE and not _looks_like_data(cells):
                    titles.append((number, line))
                    seen_titles.add(line)
                    continue
            address, size = _row(cells, columns)
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        rows += 1
        if address is None:
            skipped_ipv6 += 1
        elif size:
            traffic[address] = traffic.get(address, 0) + size
    if titles and not rows:
        number, line = titles[0]
        raise InputError(f"{path}: line {number}: {line[:60]!r} is not traffic. {_EXPECTED}")
    if skipped_ipv6:
        warn(f"{path}: skipped {skipped_ipv6} IPv6 line{'s' * (skipped_ipv6 != 1)}")
    if not traffic:
        warn(f"{path}: holds no IPv4 traffic")
    return traffic


def _cells(line: str) -> list[str]:
    delimiter = next((mark for mark in ";|," if mark in line), None)
    if "\t" in line and not re.search(r"[;|,]\s*\t|\t\s*[;|,]", line):
        delimiter = "\t"
    if delimiter is None or (delimiter == "," and re.match(r"[\d.]+ +\d", line)):
        cells = line.split(None, 1)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("'\"") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _named_columns(cells: list[str]) -> _Columns | None:
    names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
    if "".join(names) == "dstipaddrbytes":
        return _Columns()
    address = next((names.index(name) for name in _ADDRESS_TITLES if name in names), None)
    size = next((names.index(name) for name in _BYTES_TITLES if name in names), None)
    return None if address is None or size is None else _Columns(address, size, len(cells))


def _looks_like_data(cells: list[str]) -> bool:
    """A first row with a mistyped address is an error, and not a title."""
    return len(cells) == 2 and bool(_NUMBER.fullmatch(cells[1])) and "." in cells[0]


def _row(cells: list[str], columns: _Columns) -> tuple[Address | None, int]:
    if len(cells) > columns.total:
        raise ValueError(
            f"{len(cells)} columns where {columns.total} are expected. {_EXPECTED} "
            "A wider file needs a header that names the columns ip and bytes."
        )
    if len(cells) <= max(columns.address, columns.size):
        raise ValueError(f"{' '.join(cells)[:60]!r} lacks a column. {_EXPECTED}")
    return _destination(cells[columns.address]), _size(cells[columns.size])


def _destination(text: str) -> Address | None:
    """The IPv4 address, or None for an IPv6 one."""
    if ":" not in text:
        return parse_address(text[:60])
    if _SHORTENED_IPV6.fullmatch(text):
        return None
    address = parse_address(text[:60])
    # nfdump writes ::192.0.2.7 for IPv4 flows whose template has room for both families.
    return address & 0xFFFF_FFFF if re.fullmatch(r"::(ffff:)?\d+\.[\d.]+", text.lower()) else None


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
