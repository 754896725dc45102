"""Numbers and virtual next hops under random use, against what docs/state.md promises."""

import random

import pytest

from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.tags.layout import Layout
from supercharger.core.tags.virtual_next_hops import Pool
from supercharger.model.addresses import parse_address, parse_prefix


@pytest.mark.parametrize("seed", range(10))
def test_a_number_returns_to_its_meaning_and_goes_to_another_only_when_it_must(seed):
    rng, numbers = random.Random(seed), IdAllocator(5)
    held, kept = {}, {}
    for _ in range(200):
        meaning = rng.randrange(8)
        if meaning in held:
            kept[meaning] = held.pop(meaning)
            numbers.give_back(kept[meaning], meaning)
            continue
        free = {1, 2, 3, 4, 5} - set(held.values())
        assert numbers.free == len(free)
        number = numbers.take(meaning)
        if meaning in kept:
            assert number == kept[meaning]
        else:
            assert number in (free - set(kept.values()) or list(kept.values())[:1] or [None])
        if number:
            held[meaning] = number
            kept = {other: n for other, n in kept.items() if n != number}


def test_a_freed_number_rests_for_as_long_as_it_can():
    numbers, taken = IdAllocator(4), []
    numbers.claim(3)
    for _ in range(7):
        taken.append(numbers.take())
        numbers.give_back(taken[-1])
    assert taken == [1, 2, 4, 1, 2, 4, 1]


def test_an_earlier_controllers_number_is_kept_only_if_it_is_free_and_in_range():
    numbers = IdAllocator(4)
    numbers.claim(2)
    told = (0, "zero"), (5, "five"), (2, "taken"), (4, "last"), (4, "late"), (3, "last"), (1, "1st")
    for number, meaning in told:
        numbers.remember(number, meaning)
    assert [numbers.take(meaning) for meaning in ("late", "last", "1st", "five")] == [3, 4, 1, None]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("pool", "hosts"), [("0/29", range(1, 8)), ("248/29", range(248, 255))])
def test_an_address_gets_another_tag_only_after_the_arp_timeout(pool, hosts, seed):
    rng, limit, timeout_s = random.Random(seed), 4 + seed % 5, 12
    leases = Pool(parse_prefix(f"10.0.0.{pool}"), parse_prefix("10.0.0.0/24"), limit, timeout_s)
    usable = {parse_address(f"10.0.0.{host}") for host in hosts}
    held, last = {}, {}
    for now in range(300):
        leases.wake(now)
        tag = rng.randrange(1, 14)
        if tag in held:
            last[held[tag]] = tag, now
            leases.give_back(held.pop(tag), tag, now, f"meaning {tag}")
            continue
        idle = usable - set(held.values())
        resting = {last[a][0]: a for a in idle & last.keys() if now - last[a][1] < timeout_s}
        free = idle - set(resting.values())
        assert leases.free == min(limit - len(held), len(free))
        assert leases.resting_for(f"meaning {tag}") == (tag if tag in resting else None)
        lease = leases.take(tag)
        if len(held) == limit or not (free or tag in resting):
            assert lease is None
        elif tag in resting:
            assert lease == (resting[tag], False)
        else:
            assert lease.address in (free - last.keys() or free)
            assert lease.reused == (lease.address in last)
        if lease:
            held[tag] = lease.address


@pytest.mark.parametrize("value", [-1, 8])
def test_a_value_that_would_spill_into_another_field_is_refused(value):
    with pytest.raises(ValueError, match=f"{value} does not fit in low's 3 bits"):
        Layout({"low": 3, "high": 4}).pack({"low": value})


def test_a_layout_may_take_all_46_bits_and_a_refusal_adds_them_up():
    assert Layout({"low": 40, "high": 6}).bits == 46
    with pytest.raises(ValueError, match=r"48 bits \(low 40, high 8\), 2 more than the 46"):
        Layout({"low": 40, "high": 8})
