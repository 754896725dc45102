"""What ExaBGP wrote to an API process with `encoder json`, one object to a line."""

import itertools
import re
from collections.abc import Callable, Iterator

from supercharger.bgp.exabgp import lines
from supercharger.bgp.recordings.records import Record
from supercharger.bgp.wire import messages
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.errors import InputError
from supercharger.model.addresses import Address, Family
from supercharger.model.events import Ignored, SessionDown, Update
from supercharger.textfile import Stream

SIGN = re.compile(r"^[ \t]*\{\s*\"|\A(done\s+){9}", re.MULTILINE)


def read(stream: Stream, warn: Callable[[str], None]) -> Iterator[Record]:
    """As on a live session, a bad line is skipped. `warn` hears of the first, and how many."""
    raw: set[Address] = set()
    decoders: dict[Address, UpdateDecoder] = {}
    faults, first, good = 0, "", 0
    batches = itertools.chain(stream.line_batches(), ([stream.tail] for _ in range(1)))
    for number, text in enumerate(itertools.chain.from_iterable(batches), 1):
        try:
            line = (
                None
                if text.partition("#")[0].strip() in ("", "done", "error")
                else lines.parse(text)
            )
            if line is None:
                continue
            peer, good = line.neighbour, good + 1
            if line.raw:
                raw.add(peer)
            if line.state == "down":
                yield line.time, line.asn, False, SessionDown(peer, "the recorded session ended")
            for kind, body in line.messages if line.raw or peer not in raw else ():
                if kind == messages.OPEN or peer not in decoders:
                    wide = kind != messages.OPEN or messages.Open.decode(body).four_byte_as
                    decoders[peer] = UpdateDecoder(peer, wide, True, tuple(Family), True)
                for event in decoders[peer].decode(body) if kind == messages.UPDATE else ():
                    if isinstance(event, Update | Ignored):
                        yield line.time, line.asn, False, event
        except (ValueError, messages.ProtocolError) as error:
            faults, first = faults + 1, first or f"line {number}: {error}"
    if not good:
        cause = first or "no line tells of a neighbour"
        raise InputError(f"{stream.path}: {cause}. Expected ExaBGP's JSON, one object to a line.")
    if faults or stream.cut_short:
        warn(f"{stream.path}: {first or 'cut short'}; skipped {faults} of {number} lines")
