"""Table entries as a student writes them: `TABLE KEY=VALUE... -> ACTION PARAMETER=VALUE...`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import finsy

from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_mac
from supercharger.textfile import read_text


class Line(NamedTuple):
    place: str
    entry: finsy.P4TableEntry


def read(file: Path) -> list[Line]:
    return parse(read_text(file), str(file))


def parse(lines_of_text: str, origin: str = "the check's entries") -> list[Line]:
    lines = []
    for number, line in enumerate(lines_of_text.split("\n"), 1):
        if text := line.partition("#")[0].strip():
            place = f"{origin}: line {number}"
            try:
                lines.append(Line(place, _entry(text)))
            except ValueError as error:
                raise InputError(f"{place}: {error}") from None
    return lines


def _entry(text: str) -> finsy.P4TableEntry:
    left, _, right = (part.split() for part in text.partition("->"))
    if not (left and right):
        raise ValueError("write it as TABLE KEY=VALUE ... -> ACTION PARAMETER=VALUE ...")
    match = _fields(left[1:])
    priority = match.pop("priority", 0)
    if not isinstance(priority, int):
        raise ValueError("a priority is a number")
    return finsy.P4TableEntry(
        left[0],
        match=finsy.P4TableMatch(match),
        action=finsy.P4TableAction(right[0], **_fields(right[1:])),
        priority=priority,
    )


def _fields(words: Iterable[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for word in words:
        name, _, value = word.partition("=")
        if name in fields:
            raise ValueError(f"{name} is given twice")
        parts = value.split("&" if "&" in value else "/", 1)
        try:
            numbers = tuple(map(_number, parts))
        except ValueError:
            raise ValueError(
                f"{word!r} is not NAME=VALUE, where the value is a number, an IPv4 address, a MAC, "
                "ADDRESS/LENGTH or VALUE&MASK"
            ) from None
        fields[name] = numbers if len(numbers) > 1 else numbers[0]
    return fields


def _number(text: str) -> int:
    if ":" in text:
        return parse_mac(text)
    return parse_address(text) if "." in text else int(text, 0)
