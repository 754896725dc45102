"""A validator's output, as Routinator, rpki-client, FORT and OctoRPKI write it.

    ASN,IP Prefix,Max Length,Trust Anchor
    AS64496,192.0.2.0/24,24,ripe

    { "roas": [ { "asn": "AS64496", "prefix": "192.0.2.0/24", "maxLength": 24 } ] }

One bad entry refuses the file: with a VRP missing, good routes can turn invalid.
"""

import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from supercharger.errors import InputError
from supercharger.model.addresses import prefix_family, prefix_length
from supercharger.model.prefix_sets import parse_exact_prefix
from supercharger.model.vrps import MAX_VRPS, Vrp, Vrps
from supercharger.textfile import read_text

LARGEST = 512 << 20

_NUMBER = re.compile(r"([0-9]{1,10})(\.0+)?")
_COLUMNS = {"asn": 0, "ipprefix": 1, "prefix": 1, "maxlength": 2, "maxlen": 2}
_LINES_BEFORE_A_HEADER = 20


def load(path: Path) -> Vrps:
    vrps = Vrps()
    for vrp in read(path):
        vrps.add(*vrp)
    return vrps


def read(path: Path) -> list[Vrp]:
    text = read_text(path, LARGEST)
    try:
        is_json = re.match(r"\s*[\[{]", text) or '"roas"' in text[:1000]
        vrps = _from_json(text) if is_json else list(_from_csv(text))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not vrps:
        raise InputError(f"{path}: has no VRPs. Has the validator finished its first run?")
    if len(vrps) > MAX_VRPS:
        raise InputError(f"{path}: has more than the limit of {MAX_VRPS:,} VRPs")
    return vrps


def _number(value: object, what: str, bits: int) -> int:
    found = _NUMBER.fullmatch(str(value).strip())
    if not found or int(found[1]) >> bits:
        raise ValueError(f"{str(value)[:40]!r} is not {what}")
    return int(found[1])


def _vrp(asn: object, text: object, max_length: object) -> Vrp:
    number = _number(str(asn).strip().removeprefix("AS").removeprefix("as"), "an AS number", 32)
    prefix = parse_exact_prefix(str(text).strip()[:80])
    longest = _number(max_length, "a length", 8)
    if not prefix_length(prefix) <= longest <= prefix_family(prefix).bits:
        raise ValueError(f"{text} cannot have a max length of {longest}")
    return Vrp(prefix, longest, number)


def _from_json(text: str) -> list[Vrp]:
    def shrink(entry: dict[str, Any]) -> object:
        """Half a million dicts would take several times the memory."""
        if "prefix" not in entry or "asn" not in entry:
            return entry
        try:
            return _vrp(entry["asn"], entry["prefix"], entry["maxLength"])
        except KeyError:
            return ValueError('it has no "maxLength"')
        except ValueError as error:
            return error

    try:
        document = json.loads(text, object_hook=shrink)
    except RecursionError:
        raise ValueError("is nested too deeply for a validator's JSON") from None
    except ValueError as error:
        raise ValueError(f"is not valid JSON: {error}") from None
    roas = document.get("roas") if isinstance(document, dict) else None
    if not isinstance(roas, list):
        raise ValueError('has no list of "roas", as a validator\'s JSON does')
    for number, entry in enumerate(roas, 1):
        if not isinstance(entry, Vrp):
            cause = entry if isinstance(entry, ValueError) else 'it needs "asn" and "prefix"'
            raise ValueError(f'entry {number} of "roas": {cause}')
    return roas


def _header(lines: list[str]) -> tuple[int, str, list[int]]:
    """The line after it, the separator, and the columns of the AS, the prefix and the length."""
    for number, line in enumerate(lines[:_LINES_BEFORE_A_HEADER], 1):
        separator = max(",;\t|", key=line.count)
        names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in line.split(separator)]
        places = {_COLUMNS[name]: at for at, name in enumerate(names) if name in _COLUMNS}
        if len(places) == 3:
            return number, separator, [places[column] for column in range(3)]
    first = next((line for line in lines if line.strip()), "")
    return 0, max(",;\t|", key=first.count), [0, 1, 2]


def _from_csv(text: str) -> Iterator[Vrp]:
    lines = text.split("\n")
    start, separator, places = _header(lines)
    header = lines[start - 1].strip() if start else None
    for number, line in enumerate(lines[start:], start + 1):
        if (
            not line.strip(' \t\xa0"' + separator)
            or line.lstrip()[0] == "#"
            or line.strip() == header
        ):
            continue
        try:
            cells = line.split(separator)
            if '"' in line:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if len(cells) <= max(places):
                raise ValueError(f"{line[:40]!r} is not a row of ASN, IP Prefix and Max Length")
            asn, prefix, max_length = (cells[place] for place in places)
            yield _vrp(asn, prefix, max_length)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"line {number}: {error}") from None
