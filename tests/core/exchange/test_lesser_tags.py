"""Which prefixes get a participant's few virtual next hops, and what the others get meanwhile."""

import pytest

from supercharger.model.addresses import first_address
from tests.core.exchange.test_shortages import SWIFT, exits, late_session
from tests.sim.fabric import INDEX_FORM, Fabric, address, either_form, members
from tests.sim.network import P, many


def behind(fabric, block, origin, backup=3):
    fabric.announce(2, *block, path=(origin,), settle=False)
    fabric.announce(backup, *block, path=(600, origin), settle=False)


def tags_of_a(fabric):
    return fabric.engine.role.outs[address(1)].tags


@either_form
def test_a_group_counts_the_prefixes_behind_all_of_its_links(form):
    fabric = Fabric(*members(4, max_virtual_next_hops=1), extra=form + SWIFT)
    fabric.fail(1)
    one, two, other = many(20), many(20, 100), many(30, 200)
    behind(fabric, one, 501)
    behind(fabric, two, 502)
    behind(fabric, other, 503, backup=4)

    late_session(fabric)

    tags = tags_of_a(fabric)
    assert ([tag.routes for tag in tags.by_mac.values()], tags.short) == ([40], 70)
    fabric.freeze()
    fabric.fail(2)
    assert exits(fabric, [one, two, other]) == [3, 3, 2]


@either_form
def test_with_just_enough_addresses_every_link_gets_its_detour(form):
    fabric = Fabric(*members(3, max_virtual_next_hops=2), extra=form + SWIFT)
    fabric.fail(1)
    one, two = many(20), many(20, 100)
    behind(fabric, one, 501)
    behind(fabric, two, 502)

    late_session(fabric)

    assert tags_of_a(fabric).short == 0
    fabric.freeze()
    fabric.withdraw(2, *two[:10])
    assert exits(fabric, [one, two]) == [2, 3]


@either_form
def test_prefixes_without_a_tag_get_their_groups_when_one_address_comes_free(form):
    a = {"max_virtual_next_hops": 1, "arp_timeout_s": 1}
    fabric = Fabric(*members(4, **a), extra=form + SWIFT + "[timers]\ntag_grace_s = 1")
    for port in 2, 4:
        fabric.announce(port, P, settle=False)
    fabric.run(2, step=1)
    one, two = many(20), many(20, 100)
    behind(fabric, one, 501)
    behind(fabric, two, 502)
    fabric.run(4, step=1)

    fabric.withdraw(4, P)
    fabric.run(10, step=1)

    fabric.freeze()
    fabric.fail(2)
    assert exits(fabric, [one, two]) == [3, 3]


@pytest.mark.parametrize("heard_by", [["d"], ["d", "e"]], ids=str)
def test_routes_that_are_for_others_cost_a_participant_no_tag(heard_by):
    a, b, c, *others = members(5)
    selective = {"announce_to": heard_by}
    fabric = Fabric(a, b | selective, c | selective, *others, extra=INDEX_FORM)

    behind(fabric, many(1), 501)
    fabric.run(3)

    assert not tags_of_a(fabric).by_mac
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(4, first_address(many(1)[0])) == 3
