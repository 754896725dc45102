"""The way from one set of entries to another, in steps whose inner order does not matter.

Both sets are right for the full table. An entry of the target is therefore right as soon as the
target's entries just below it are in the router, whatever else is there.
"""

from bisect import bisect_right
from collections.abc import Container, Generator
from typing import TypeAlias

from supercharger.core.cache.entries import Entries
from supercharger.core.cache.full_table import MISS, Label
from supercharger.model.addresses import Prefix, end_of

Phase: TypeAlias = dict[Prefix, Label | None]


def next_phase(
    held: Entries,
    target: Entries,
    unsettled: Container[Prefix],
    room: int,
    free_of_charge: Container[Prefix],
    hurry: bool,
) -> Generator[None, None, Phase]:
    """Every change that is safe now, in any order. It yields after each entry that it looks at.

    `unsettled` entries may not have reached the FIB. Those `free_of_charge` have their room.
    """
    absent: list[Prefix] = []
    incomplete: set[Prefix | None] = set()
    differing: list[Prefix] = []
    for prefix in target.ordered:
        label = held.labels.get(prefix)
        if label is None or prefix in unsettled:
            absent.append(prefix)
            incomplete.add(target.cover(prefix))
        if label != target.labels[prefix]:
            differing.append(prefix)
        yield

    phase: Phase = {}
    under_covers: list[Prefix] = []
    elsewhere: list[Prefix] = []
    for prefix in differing:
        label = target.labels[prefix]
        if label == MISS or prefix not in incomplete:
            if prefix in held.labels or prefix in free_of_charge:
                phase[prefix] = label
            else:
                cover = held.cover(prefix)
                (under_covers if cover and held.labels[cover] else elsewhere).append(prefix)
        yield
    # Withdrawals under a cover wait for the additions there, so those get the room first.
    additions = under_covers + elsewhere
    for prefix in additions[: max(room, 0)]:
        phase[prefix] = target.labels[prefix]
        yield

    blocking: set[Prefix] = set()
    for prefix in held.ordered:
        yield
        if prefix in target.labels:
            continue
        cover = held.cover(prefix)
        if cover is None:
            phase[prefix] = None
        elif cover in unsettled:
            continue
        elif held.labels[cover] == MISS or (
            held.labels[cover] == target.labels.get(cover)
            and target.cover(prefix) == cover
            and not _any_inside(absent, prefix)
        ):
            phase[prefix] = None
        else:
            blocking.add(cover)
    # In a full FIB, additions and withdrawals under a cover can wait for each other. Making a
    # hole of the cover for a while lets the withdrawals go first, at the price of some misses.
    if len(additions) > room and (hurry or not phase):
        for cover in blocking:
            phase.setdefault(cover, MISS)
            yield
    return phase


def _any_inside(ordered: list[Prefix], prefix: Prefix) -> bool:
    index = bisect_right(ordered, prefix)
    return index < len(ordered) and ordered[index] < end_of(prefix)
