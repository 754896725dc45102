"""A file with one prefix on each line. Both peers announce them all, with generated paths."""

import json
import random
import re
from collections.abc import Callable
from pathlib import Path

from supercharger.errors import InputError
from supercharger.model.addresses import parse_prefix, prefix_family
from supercharger.textfile import open_stream, read_lines
from supercharger_lab.addresses import Families
from supercharger_lab.inputs import generated
from supercharger_lab.inputs.tables import Table, unplayable

_ENOUGH_TO_TELL = 1 << 14
_PREFIX = re.compile(r"[\da-fA-F.:]+/\d+")


def _bare(line: str) -> str:
    return line.partition("#")[0].strip("\ufeff \t")


def is_one(path: Path) -> bool:
    """By its first line that is no comment."""
    with open_stream(path) as stream:
        start = stream.peek(_ENOUGH_TO_TELL).decode(json.detect_encoding(stream.head), "ignore")
    return bool(_PREFIX.fullmatch(next(filter(None, map(_bare, start.splitlines())), "")))


def read(path: Path, warn: Callable[[str], None], families: Families, seed: int) -> Table:
    prefixes = set()
    for number, line in read_lines(path, warn):
        if text := _bare(line):
            try:
                prefix = parse_prefix(text)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
            if prefix_family(prefix) in families:
                prefixes.add(prefix)
    prefixes -= unplayable(path, prefixes, warn)
    for family in set(families) - set(map(prefix_family, prefixes)):
        raise InputError(f"{path}: it has no {family.label} prefix to play. See --family.")
    table = generated.with_paths(path.name, sorted(prefixes), random.Random(seed))
    return generated.with_single_routes(table, seed)
