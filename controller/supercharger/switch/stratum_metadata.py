"""What Stratum cannot keep with an entry: its `metadata`, and a direct meter's rates.

A note goes into the keys of the table `notes`, in parts, in the same batch as its entry. Rates go
into a cell of a meter, which the entry names in a last parameter. The engine sees neither.
"""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from finsy.proto import p4r

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Key, Slot, Table
from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.dataplane.reconciler import Entries, Operation, Result, Write
from supercharger.switch.codec import Codec, set_rates

log = logging.getLogger("supercharger.switch.annex")

Outcome: TypeAlias = tuple[Result, str]

_TEXT_BYTES = 32


class Part(NamedTuple):
    """A key of `notes`."""

    owner: int
    checksum: int
    number: int
    text: int


def _digest(content: bytes, size: int) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=size).digest())


def _owner(table: Table, key: Key) -> int:
    return _digest(" ".join([table, *(f"{value:x}" for value in key)]).encode(), 8)


def _split(owner: int, note: bytes) -> set[Part]:
    checksum = _digest(note, 3)
    texts = (note[at : at + _TEXT_BYTES] for at in range(0, len(note), _TEXT_BYTES))
    return {
        Part(owner, checksum, number, int.from_bytes(text.ljust(_TEXT_BYTES, b"\0")))
        for number, text in enumerate(texts)
    }


def _join(parts: Iterable[Part]) -> bytes:
    """Empty unless these are all the parts of one note, and no more."""
    ordered = sorted(parts)
    note = b"".join(part.text.to_bytes(_TEXT_BYTES) for part in ordered).rstrip(b"\0")
    return note if {part.checksum for part in ordered} == {_digest(note, 3)} else b""


@dataclass
class Step:
    """One write of the engine. Its updates are in this order: parts, rates, entry."""

    write: Write
    owner: int
    refusal: str = ""
    removed: list[Part] = field(default_factory=list)
    added: list[Part] = field(default_factory=list)
    metered: bool = False


class MetadataStore:
    """For one connection. Read the switch through it before writing."""

    def __init__(self) -> None:
        self._parts: dict[int, set[Part]] = {}
        self._cells: dict[Slot, int] = {}
        self._numbers: dict[Table, IdAllocator] = {}
        self._under_way: set[int] = set()
        self._touched: set[int] = set()
        self._orphans: list[int] = []
        self._has_warned = False

    # Reading

    def begin_read(self) -> None:
        self._touched = set(self._under_way)

    def saw(self, codec: Codec, slot: Slot, entry: p4r.TableEntry) -> None:
        cell = codec.meter_cell(entry)
        if cell and slot not in self._cells and _owner(*slot) not in self._touched:
            self._cells[slot] = cell
            self._cell_numbers(codec, slot[0]).claim(cell)

    def end_read(self, found: Entries, keys: Iterable[Key]) -> None:
        """Give each entry its note. `keys` are those of `notes`, read after the entries."""
        held: dict[int, set[Part]] = {}
        for part in map(Part._make, keys):
            held.setdefault(part.owner, set()).add(part)
        unclaimed = held.keys() - self._touched
        for table, entries in found.items():
            for key, action in () if table.too_large_to_audit else entries.items():
                owner = _owner(table, key)
                if note := _join(held.get(owner, ())):
                    entries[key] = metadata.restored(action, note)
                    unclaimed.discard(owner)
        # Of what was written during the read, we know better than the read does.
        self._parts = held | {owner: self._parts.get(owner, set()) for owner in self._touched}
        self._orphans = list(unclaimed)

    def sweep(self, codec: Codec, request: p4r.WriteRequest) -> None:
        """Remove the parts that the last read, which covered every table, found no entry for."""
        for owner in set(self._orphans) - self._touched:
            for part in self._parts.pop(owner):
                codec.encode_note(p4r.Update.DELETE, part, request.updates.add())
        self._orphans = []

    # Writing

    def plan(self, codec: Codec, write: Write, request: p4r.WriteRequest) -> Step:
        _, table, key, action = write
        step = Step(write, _owner(table, key), codec.reject_reason(write))
        rates = action.meter if action else None
        cell = self._cell(codec, (table, key)) if rates and not step.refusal else 0
        if cell is None:
            step.refusal = "its meter has no free cell"
        if cell is None or step.refusal:
            return step
        self._under_way.add(step.owner)
        self._touched.add(step.owner)
        held = self._parts.get(step.owner, set())
        wanted = _split(step.owner, metadata.stored(action) if action else b"")
        step.removed, step.added = list(held - wanted), list(wanted - held)
        for kind, parts in (p4r.Update.DELETE, step.removed), (p4r.Update.INSERT, step.added):
            for part in parts:
                codec.encode_note(kind, part, request.updates.add())
        if rates:
            step.metered = True
            meter = request.updates.add(type=p4r.Update.MODIFY).entity.meter_entry
            meter.meter_id, meter.index.index = codec.meters[table].preamble.id, cell
            set_rates(meter.config, rates)
        codec.encode(write, request.updates.add(), cell)
        return step

    def settle(self, steps: Sequence[Step], outcomes: Sequence[Outcome]) -> list[Outcome]:
        """From the outcome of each update, that of each write."""
        remaining = iter(outcomes)
        settled = []
        for step in steps:
            if step.refusal:
                settled.append((Result.REFUSED, step.refusal))
                continue
            held = self._parts.pop(step.owner, set())
            for part in step.removed:
                if self._went_through(next(remaining), "remove a note"):
                    held.discard(part)
            for part in step.added:
                if self._went_through(next(remaining), "store a note, which a restart needs"):
                    held.add(part)
            if held:
                self._parts[step.owner] = held
            if step.metered:
                self._went_through(next(remaining), "set a rate limit")
            # The entry alone decides: it forwards without its note, and an audit tries that again.
            settled.append(next(remaining))
            self._under_way.discard(step.owner)
            self._free_cell(step, settled[-1][0])
        return settled

    def _went_through(self, outcome: Outcome, what: str) -> bool:
        result, words = outcome
        if result is Result.REFUSED and not self._has_warned:
            self._has_warned = True
            log.warning("the switch refused to %s: %s", what, words)
        return result is not Result.REFUSED

    def _cell_numbers(self, codec: Codec, table: Table) -> IdAllocator:
        if table not in self._numbers:
            self._numbers[table] = IdAllocator(codec.meters[table].size - 1)
        return self._numbers[table]

    def _cell(self, codec: Codec, slot: Slot) -> int | None:
        if slot not in self._cells and (cell := self._cell_numbers(codec, slot[0]).take()):
            self._cells[slot] = cell
        return self._cells.get(slot)

    def _free_cell(self, step: Step, result: Result) -> None:
        operation, table, key, _ = step.write
        if result is Result.REFUSED:
            unused = operation is Operation.INSERT
        else:
            unused = not step.metered and result is not Result.EXISTS
        cell = self._cells.pop((table, key), 0) if unused else 0
        # Two entries share a cell only if someone else has written one of them.
        if cell and not any(t is table and c == cell for (t, _), c in self._cells.items()):
            self._numbers[table].give_back(cell)
