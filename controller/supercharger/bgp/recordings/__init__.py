"""Recorded BGP, as live sessions' events. docs/recordings.md lists the formats."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path

from supercharger.bgp.recordings import bgpdump, bird, exabgp, frr_json, mrt, show_ip_bgp, tools
from supercharger.bgp.recordings.records import HOW_TO_DUMP, Entry, Record, Rows, TableHead, only
from supercharger.errors import InputError
from supercharger.model.addresses import Family
from supercharger.textfile import open_stream, unstyled

__all__ = [
    "HOW_TO_DUMP",
    "Entry",
    "Record",
    "Rows",
    "TableHead",
    "files_in",
    "read",
    "read_entries",
]

MOST_FILES = 10_000

_ENOUGH_TO_TELL = 1 << 14
_TEXT_FORMATS = (
    (bgpdump.SIGN, bgpdump.read),
    (frr_json.SIGN, frr_json.read),
    (exabgp.SIGN, exabgp.read),
    (show_ip_bgp.SIGN, show_ip_bgp.read),
    (bird.SIGN, bird.read),
    (tools.SIGN_OF_LINES, tools.read_lines),
    (tools.SIGN_OF_BLOCKS, tools.read_blocks),
)


def read(
    path: Path, warn: Callable[[str], None], families: Collection[Family] = (Family.IPV4,)
) -> Iterator[Record]:
    """Stream a table or updates from a file or pipe, whose format is told by its content.

    A file that is cut short is read as far as it goes, and `warn` is told. `InputError` is
    raised, while iterating, for a file that is no recording and for a line that is wrong.
    """
    for entry in read_entries(path, warn, families=families):
        if type(event := entry[3]) is Rows:
            yield from event.records(entry[0])
        elif type(event) is not TableHead:
            yield entry  # type: ignore[misc]


def read_entries(
    path: Path,
    warn: Callable[[str], None],
    as_recorded: bool = False,
    families: Collection[Family] = (Family.IPV4,),
) -> Iterator[Entry]:
    """The same with each table's head, and with its routes as `Rows` where a reader has them so.

    `as_recorded` lets an MRT dump's own choices win.
    """
    with open_stream(path) as stream:
        if mrt.is_mrt(stream.head):
            yield from mrt.read(stream, warn, as_recorded, families)
            return
        start = stream.peek(_ENOUGH_TO_TELL).decode(json.detect_encoding(stream.head), "ignore")
        start = unstyled(start).replace("\ufeff", "").replace("\r", "\n")
        reader = next((read for sign, read in _TEXT_FORMATS if sign.search(start)), bgpdump.read)
        yield from only(families, reader(stream, warn))


def files_in(paths: Iterable[Path], warn: Callable[[str], None]) -> list[Path]:
    """A folder stands for the recordings in and below it, in the order of their first records."""
    return [file for p in paths for file in (_in_folder(p, warn) if p.is_dir() else [p])]


def _in_folder(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    paths = list(islice(folder.rglob("*"), MOST_FILES + 1))
    if len(paths) > MOST_FILES:
        raise InputError(f"{folder}: holds more files than the limit of {MOST_FILES:,}")
    found = []
    for path in sorted(paths):
        if not path.is_file() or any(p.startswith(".") for p in path.relative_to(folder).parts):
            continue
        try:
            first = next(read(path, lambda _: None), None)
        except InputError as error:
            warn("skipped " + str(error).partition("\n")[0])
        else:
            found += [(first[0], not first[2], path)] if first else []
    if not found:
        raise InputError(f"{folder}: no file in this folder is a recording.\n{HOW_TO_DUMP}")
    return [path for *_, path in sorted(found)]
