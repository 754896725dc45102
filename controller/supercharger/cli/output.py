"""How commands print: tables for people, one JSON object for programs."""

import json
import os
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any
from unicodedata import combining, east_asian_width

from supercharger.errors import printable

USUAL_WIDTH = 80
_GAP = 2
_NARROWEST_TEXT = 18
"""A column is not folded below this to make room for another."""


def print_json(answer: Mapping[str, Any]) -> None:
    print(json.dumps(answer))


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def words(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case list():
            return ", ".join(map(words, value))
        case dict():
            return ", ".join(f"{key} {words(item)}" for key, item in value.items())
    return printable(str(value))


def duration(seconds: float) -> str:
    """In its two largest units, such as 3h07m."""
    minutes, second = divmod(max(int(seconds), 0), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if hours:
        return f"{days}d{hour:02}h" if days else f"{hour}h{minute:02}m"
    return f"{minute}m{second:02}s" if minute else f"{second}s"


def date(unix_time: float | None) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_time)) if unix_time else ""


def line_width() -> int:
    """COLUMNS, or else the terminal's."""
    with suppress(ValueError):
        return max(int(os.environ.get("COLUMNS", "")), 1)
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stdout.fileno()).columns or USUAL_WIDTH
    return USUAL_WIDTH


def _size(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if combining(c) else 1 + (east_asian_width(c) in "WF") for c in text)


def _fold(text: str, width: int) -> list[str]:
    """Only at spaces: a long line is better than an address in two."""
    if _size(text) <= width and "\n" not in text:
        return [text]
    lines: list[str] = []
    # An item of a list stays on one line if it can.
    items = re.split("(?<=[,;]) ", " ".join(text.split()))
    for word in (w for item in items for w in ([item] if _size(item) <= width else item.split())):
        if lines and _size(lines[-1]) + 1 + _size(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines or [""]


def say(text: str) -> None:
    print(*_fold(printable(text), line_width()), sep="\n")


def _widths(columns: Sequence[Sequence[str]], room: int) -> list[int]:
    """For as many of the first columns as fit. Each has its heading first."""

    def fit(sizes: list[int]) -> bool:
        return sum(sizes) + _GAP * (len(sizes) - 1) <= room

    whole = [max(map(_size, column)) for column in columns]
    if fit(whole):
        return whole
    widths: list[int] = []
    cells = [max(map(_size, column[1:]), default=0) for column in columns]
    for column, size in zip(columns, cells, strict=True):
        longest_word = max((_size(word) for text in column for word in text.split()), default=0)
        least = max(longest_word, min(size, _NARROWEST_TEXT))
        if widths and not fit([*widths, least]):
            break
        widths.append(least)
    for goal in cells, whole:
        while fit([*widths[:-1], widths[-1] + 1]):
            short = [at for at, width in enumerate(widths) if width < goal[at]]
            if not short:
                break
            widths[min(short, key=widths.__getitem__)] += 1
    return widths


def _print_cells(texts: Sequence[str], widths: Sequence[int]) -> None:
    for line in zip_longest(*map(_fold, texts, widths), fillvalue=""):
        cells = (text + " " * (n - _size(text)) for text, n in zip(line, widths, strict=True))
        print((" " * _GAP).join(cells).rstrip())


def print_table(rows: Iterable[Mapping[str, Any]], *keys: str, title: str = "") -> None:
    """Empty columns are left out. The last ones go below each row if the line is too short."""
    rows, room = list(rows), line_width()
    columns = [[key.replace("_", " "), *(words(row.get(key)) for row in rows)] for key in keys]
    columns = [column for column in columns if not rows or any(column[1:])]
    if title:
        print(f"\n{printable(title)}")
    if not columns:
        return
    widths = _widths(columns, room)
    headings, *lines = zip(*columns, strict=True)
    _print_cells(headings, widths)
    print("─" * min(sum(widths) + _GAP * (len(widths) - 1), room))
    for texts in lines:
        _print_cells(texts, widths)
        rest = list(zip(headings, texts, strict=True))[len(widths) :]
        if below := "; ".join(f"{heading}: {text}" for heading, text in rest if text):
            print(*(f"    {line}" for line in _fold(below, room - 4)), sep="\n")


def print_facts(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts), default=0)
    for key, value in facts.items():
        _print_cells((key.replace("_", " "), words(value)), (width, line_width() - width - _GAP))
