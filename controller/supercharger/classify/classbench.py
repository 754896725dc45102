"""Reads ClassBench's rule files and traces."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from supercharger.errors import InputError
from supercharger.model.addresses import Prefix, first_address, is_ipv6, parse_address, parse_prefix
from supercharger.model.five_tuple import Packet, Ports, Rule
from supercharger.textfile import read_text

_T = TypeVar("_T")

_EXAMPLE = "@192.0.2.0/24 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF"
_MASKED = re.compile(r"0x([0-9a-f]+)/0x([0-9a-f]+)", re.IGNORECASE | re.ASCII)
_AROUND_COLON = re.compile(r"(?<=\d) ?: ?(?=\d)")
_DOTTED = re.compile(r"\d+(\.\d+){3}")
_TRACE_FIELDS = (
    ("source address", 32),
    ("destination address", 32),
    ("source port", 16),
    ("destination port", 16),
    ("protocol", 8),
)


class RuleFile(NamedTuple):
    path: Path
    rules: tuple[Rule, ...]
    lines: tuple[int, ...]
    """Where each rule stands."""
    flagged: int
    """How many rules also test TCP flags, which is not one of the five fields."""


def read_rules(path: Path) -> RuleFile:
    rules, lines, flagged = [], [], 0
    for line, (rule, has_flags) in _parsed(path, _rule):
        rules.append(rule)
        lines.append(line)
        flagged += has_flags
    if not rules:
        raise InputError(f"{path}: holds no rules. A rule looks like {_EXAMPLE}")
    return RuleFile(path, tuple(rules), tuple(lines), flagged)


def read_trace(path: Path) -> list[Packet]:
    return [packet for _, packet in _parsed(path, _packet)]


def _parsed(path: Path, parse: Callable[[list[str]], _T]) -> Iterator[tuple[int, _T]]:
    # Half a list of rules is another policy, so a file that is cut short is refused.
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if words := line.partition("#")[0].split():
            try:
                yield number, parse(words)
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}") from None


def _rule(words: list[str]) -> tuple[Rule, bool]:
    fields = _AROUND_COLON.sub(":", " ".join(words)).removeprefix("@").split()
    if len(fields) not in (5, 6) or "/" not in fields[0] + fields[1] + fields[4]:
        raise ValueError(f"{_short(' '.join(words))} is not a rule such as {_EXAMPLE}")
    rule = Rule(
        _prefix(fields[0]),
        _prefix(fields[1]),
        _ports(fields[2], "source"),
        _ports(fields[3], "destination"),
        *_masked(fields[4], "protocol", 8),
    )
    return rule, len(fields) == 6 and _masked(fields[5], "flags", 16)[1] != 0


def _prefix(text: str) -> Prefix:
    try:
        prefix = parse_prefix(text)
    except ValueError as error:
        raise ValueError(f"bad prefix {_short(text)}: {error}") from None
    if is_ipv6(first_address(prefix)):
        raise ValueError(f"{text} is an IPv6 prefix; only IPv4 is supported")
    return prefix


def _ports(text: str, side: str) -> Ports:
    first, colon, last = text.partition(":")
    if not colon:
        raise ValueError(f"{_short(text)} is not a range of {side} ports such as 0 : 65535")
    low, high = _number(first, f"{side} port", 16), _number(last, f"{side} port", 16)
    if low > high:
        raise ValueError(f"the range of {side} ports {low} : {high} is reversed")
    return low, high


def _masked(text: str, what: str, bits: int) -> tuple[int, int]:
    found = _MASKED.fullmatch(text)
    if found is None:
        raise ValueError(f"bad {what} {_short(text)}: write a value and a mask, as in 0x06/0xFF")
    value, mask = int(found[1], 16), int(found[2], 16)
    if (value | mask) >> bits:
        raise ValueError(f"bad {what} {_short(text)}: the field has {bits} bits")
    return value & mask, mask


def _packet(words: list[str]) -> Packet:
    if len(words) < len(_TRACE_FIELDS) or words[0].startswith("@"):
        names = ", ".join(name for name, _ in _TRACE_FIELDS)
        raise ValueError(f"{_short(' '.join(words))} is not a packet of five numbers: {names}")
    return Packet._make(
        parse_address(word) if bits == 32 and _DOTTED.fullmatch(word) else _number(word, name, bits)
        for word, (name, bits) in zip(words, _TRACE_FIELDS, strict=False)
    )


def _number(text: str, what: str, bits: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20) or int(text) >> bits:
        raise ValueError(f"the {what} {_short(text)} is not a number from 0 to {(1 << bits) - 1}")
    return int(text)


def _short(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")
