"""An exchange with hundreds of tags: they come and go in slices, and rest as docs/state.md says."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from tests.sim.fabric import INDEX_FORM, MAC_FORM, Fabric, participant
from tests.sim.network import IN_P, IN_Q, P, Q, many

GRACE = "[timers]\ntag_grace_s = 2\n"


def tags_of_a(fabric):
    return sum(router == 2 for router, _ in fabric.engine.tables.wanted[Table.TAG])


def largest_step(fabric, seconds):
    """The most tags of a's that one call has made or removed."""
    work, steps = fabric.engine.work, [0]

    def counting(*arguments):
        before, worked = tags_of_a(fabric), work(*arguments)
        steps.append(abs(tags_of_a(fabric) - before))
        return worked

    fabric.engine.work = counting
    fabric.run(seconds, step=1)
    del fabric.engine.work
    return max(steps)


def test_hundreds_of_tags_are_made_and_removed_neither_all_at_once_nor_one_by_one():
    swift = "min_prefixes = 1\nlink_bits = 8\ndepth = 1\n"
    members = (participant(name, port) for port, name in enumerate("abc", 1))
    fabric, table = Fabric(*members, extra=INDEX_FORM + swift + GRACE), many(210)
    for far, prefix in enumerate(table, 1):
        for port in 2, 3:
            fabric.announce(port, prefix, path=(far,), settle=False)
    fabric.run(4, step=1)
    assert tags_of_a(fabric) >= 210

    fabric.withdraw(3, *table)

    assert 10 < largest_step(fabric, 7) < 200
    assert tags_of_a(fabric) == 0
    assert fabric.exit_for(1, first_address(table[0])) == 2


@pytest.fixture
def resting():
    """a's one address has served "b, then c", and rests for a minute."""
    a = participant("a", 1, arp_timeout_s=60)
    others = (participant(name, port) for port, name in enumerate("bcd", 2))
    fabric = Fabric(a, *others, extra=MAC_FORM + GRACE, pool="10.0.128.0/32")
    for port in 2, 3:
        fabric.announce(port, P, settle=False)
    fabric.run(2, step=1)
    fabric.tag = fabric.mac_for(1, IN_P)
    fabric.withdraw(3, P)
    fabric.run(8, step=1)
    assert tags_of_a(fabric) == 0
    return fabric


@pytest.mark.parametrize("restart", [False, True])
def test_a_resting_address_serves_its_old_tag_at_once(resting, restart):
    if restart:
        resting.start_controller()
    for port in 2, 4:
        resting.announce(port, Q, *many(3), settle=False)
    resting.run(2, step=1)

    for port in 2, 3:
        resting.announce(port, P, settle=False)
    resting.run(2, step=1)

    assert resting.mac_for(1, IN_P) == resting.tag


def test_a_resting_address_serves_another_tag_only_after_the_arp_timeout(resting):
    for port in 2, 4:
        resting.announce(port, Q, settle=False)
    resting.run(50, step=5)
    assert tags_of_a(resting) == 0
    assert resting.said("a: virtual next hops are short")

    resting.run(20, step=2)

    resting.freeze()
    resting.fail(2)
    assert resting.exit_for(1, IN_Q) == 4
