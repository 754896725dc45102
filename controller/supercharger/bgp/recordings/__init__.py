"""Recorded BGP: MRT, the text of `bgpdump -m` and ExaBGP's JSON, as live sessions' events."""

from collections.abc import Callable, Iterator
from pathlib import Path

from supercharger.bgp.recordings import bgpdump, exabgp, mrt
from supercharger.bgp.recordings.records import Record
from supercharger.textfile import open_stream

__all__ = ["Record", "read"]


def read(path: Path, warn: Callable[[str], None]) -> Iterator[Record]:
    """Stream a table or updates from a file or pipe, whose format is told by its content.

    A file that is cut short is read as far as it goes, and `warn` is told. `InputError` is
    raised, while iterating, for a file that is no recording and for a line that is wrong.
    """
    with open_stream(path) as stream:
        reader = mrt if mrt.is_mrt(stream.head) else exabgp if exabgp.is_json(stream) else bgpdump
        yield from reader.read(stream, warn)
