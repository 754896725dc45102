"""Prefix lists as `bgpq4 -j` writes them.

{ "NN": [ { "prefix": "192.0.2.0\\/24", "exact": false, "greater-equal": 25, "less-equal": 28 } ] }
"""

import json
from pathlib import Path
from typing import Any

from supercharger.errors import InputError
from supercharger.model.prefix_sets import PrefixRange, parse_exact_prefix
from supercharger.textfile import read_text

_KEYS = {"prefix", "exact", "greater-equal", "less-equal"}


def read(path: Path) -> list[PrefixRange]:
    """Raises ValueError for an empty list too, which is what a failed query leaves behind."""
    try:
        text = read_text(path)
        # A hook lets the event loop's thread run while a long list is parsed.
        lists = json.loads(text, object_hook=lambda entry: entry) if text.strip() else {}
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not the JSON of `bgpq4 -j`: {error}") from None
    if not (isinstance(lists, dict) and all(isinstance(each, list) for each in lists.values())):
        raise ValueError(f'{path} is not the JSON of `bgpq4 -j`, such as {{ "NN": [ ... ] }}')
    ranges = []
    for name, entries in lists.items():
        for number, entry in enumerate(entries, 1):
            try:
                ranges.append(_range(entry))
            except ValueError as error:
                raise ValueError(f"{path}: entry {number} of {name!r}: {error}") from None
    if not ranges:
        raise ValueError(f"{path} has no prefixes. Did the query fail?")
    return ranges


def _range(entry: Any) -> PrefixRange:
    if not (isinstance(entry, dict) and isinstance(entry.get("prefix"), str)):
        raise ValueError('it has no "prefix"')
    if unknown := entry.keys() - _KEYS:
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(sorted(_KEYS))}")
    ge, le = entry.get("greater-equal"), entry.get("less-equal")
    if not all(type(entry.get(key, 0)) is int for key in ("greater-equal", "less-equal")):
        raise ValueError("a length must be a whole number")
    if entry.get("exact", ge is le is None) is not (ge is le is None):
        raise ValueError('"exact" must be false if it has lengths, and true otherwise')
    return PrefixRange.of(parse_exact_prefix(entry["prefix"].strip()), ge, le)
