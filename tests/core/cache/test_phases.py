"""From any right set of entries to any other, with each phase carried out in a random order."""

import random

import pytest

from supercharger.core.cache.entries import Entries
from supercharger.core.cache.full_table import MISS
from supercharger.core.cache.phases import next_phase
from tests.core.cache.small_fib import edges
from tests.core.cache.test_chooser_weights import nested
from tests.core.cache.test_choosers import chosen, label_for


def entries_of(labels):
    entries = Entries()
    for prefix, label in labels.items():
        entries.set(prefix, label)
    return entries


def phase_of(*arguments):
    steps = next_phase(*arguments)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("seed", range(25))
def test_every_state_on_the_way_is_right_and_fits(seed):
    rng = random.Random(seed)
    table, limit = nested(rng, 12), rng.randint(3, 7)
    addresses = edges(table)
    start, end = (
        chosen(table, {address: rng.randrange(99) ** 3 for address in addresses}, limit)
        for _ in range(2)
    )
    held, target, router = entries_of(start), entries_of(end), dict(start)
    on_the_way = {}
    for _ in range(25):
        phase = phase_of(held, target, set(on_the_way), limit - len(held), (), seed % 2)
        for prefix, label in phase.items():
            held.set(prefix, label)
        on_the_way |= phase
        # A hole may still be on its way when the next phase begins, as a repair would be.
        slow = {prefix for prefix in phase if phase[prefix] == MISS and rng.random() < 0.5}
        due = [prefix for prefix in on_the_way if prefix not in slow]
        for prefix in rng.sample(due, len(due)):
            router[prefix] = on_the_way.pop(prefix)
            router = {each: label for each, label in router.items() if label is not None}
            assert len(router) <= limit
            assert all(label_for(router, a) in (MISS, label_for(table, a)) for a in addresses)
    assert router == end
