"""When a participant hears its routes and its End-of-RIB, and with which tags."""

import json

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from supercharger.model.events import BfdEvent, BfdState, EndOfRib, Loss, SessionDown, Update
from tests.cli import served
from tests.sim.fabric import (
    CONTROLLER,
    INDEX_FORM,
    Fabric,
    address,
    either_form,
    members,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q, many

SWIFT = "min_prefixes = 10\nburst_start = 10\ninfer_every = 10\nburst_end = 1\n"
GRACE = "[timers]\ntag_grace_s = 10\n"


def exchange(count=3, extra="", **keys_of_a):
    return Fabric(*members(count, **keys_of_a), extra=extra)


def shown(fabric, folder, what):
    arguments = ["show", what, "--participant", "a", "--json"]
    return json.loads(served.run(fabric, folder, arguments).stdout)


def survives(fabric, port, dst):
    """The exit once this port has died, and before any router has heard."""
    fabric.freeze()
    fabric.fail(port)
    return fabric.exit_for(1, dst)


@either_form
def test_a_new_route_goes_out_once_and_with_its_detour(form):
    fabric, block, late = exchange(4, form + SWIFT), many(30), many(5, 100)
    for port in 2, 3:
        fabric.announce(port, *block, path=(500,), settle=False)
    fabric.run(5)
    told = fabric.listeners[1].updates
    for port in 2, 4:
        fabric.announce(port, *late, path=(500,), settle=False)
    fabric.settle()
    heard = dict(fabric.listeners[1].routes)
    fabric.run(5)
    assert (fabric.listeners[1].updates, fabric.listeners[1].routes) == (told + 5, heard)
    fabric.freeze()
    fabric.withdraw(2, *block[:10])
    assert fabric.exit_for(1, first_address(late[0])) == 4
    assert fabric.said("rerouting 35 prefixes")


def test_show_tags_counts_the_prefixes_of_each_tag_and_those_that_are_short(tmp_path):
    fabric = exchange(5, INDEX_FORM + GRACE, max_virtual_next_hops=2)
    blocks = {3: many(7), 4: many(5, 100), 5: many(3, 200)}
    for backup, block in blocks.items():
        for port in 2, backup:
            fabric.announce(port, *block)

    def counts():
        answer = shown(fabric, tmp_path, "tags")
        (pool,) = answer["pools"]
        by_backup = {tag["next_hops"][1]: tag["prefixes"] for tag in answer["tags"]}
        return by_backup, pool["in_use"], pool["resting"], pool["prefixes_short"]

    fabric.run(3)
    assert counts() == ({"c": 7, "d": 5}, 2, 0, 3)
    fabric.withdraw(3, *blocks[3])
    fabric.withdraw(4, blocks[4][0])
    fabric.run(3)
    assert counts() == ({"c": 0, "d": 4}, 2, 0, 3)
    fabric.run(15, step=1)
    assert counts() == ({"d": 4, "e": 3}, 2, 1, 0)


def test_a_new_session_does_not_wait_for_anothers_slow_table():
    fabric = exchange(4)
    fabric.announce(2, P)
    fabric.connect(3, complete=False)
    fabric.announce(3, Q)
    fabric.listeners[1].end_of_rib = False
    fabric.connect(1)
    fabric.run(1)
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, IN_Q)) == (2, 3)
    assert fabric.listeners[1].end_of_rib


def test_after_a_restart_end_of_rib_waits_for_every_table():
    fabric = exchange()
    fabric.announce(2, P)
    fabric.listeners[1].end_of_rib = False
    fabric.start_controller(sessions=False)
    for port in fabric.owners:
        fabric.connect(port, complete=port != 3)
    fabric.announce(2, P)
    fabric.run(5)
    assert fabric.listeners[1].routes == {}
    fabric.run(15, step=1)
    assert (fabric.exit_for(1, IN_P), fabric.listeners[1].end_of_rib) == (2, False)
    fabric.event(EndOfRib(address(3)))
    fabric.run(0.5)
    assert fabric.listeners[1].end_of_rib


def test_tags_expire_although_one_table_never_ends():
    fabric = exchange(4, GRACE + "recovery_s = 1000\n")
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(2)
    fabric.connect(4, complete=False)
    fabric.withdraw(3, P)
    fabric.run(30, step=2)
    assert fabric.switch[Table.TAG], "no review while the table is on the move"
    fabric.run(100, step=2)
    assert not fabric.switch[Table.TAG]


@pytest.mark.parametrize("cause", ["no session", "takes no updates"])
def test_no_tag_expires_while_its_router_has_not_been_told(cause):
    fabric = exchange(3, GRACE)
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(2)
    fabric.freeze()
    if cause == "no session":
        fabric.event(SessionDown(address(1), "ExaBGP has died", Loss.LOCAL))
    else:
        work = fabric.engine.work
        fabric.engine.work = lambda limit, now, _: work(limit, now, lambda to: to != address(1))
    fabric.withdraw(3, P)
    fabric.run(60, step=2)
    assert fabric.exit_for(1, IN_P) == 2


def test_a_dead_participants_tags_are_freed():
    fabric = exchange(3, GRACE)
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.fail(1)
    fabric.run(20, step=1)
    assert not fabric.switch[Table.TAG]


def test_a_backup_group_reaches_past_a_participants_second_port():
    fabric = Fabric(participant("a", 1), participant("b", 2, 3), participant("c", 4))
    for port in 2, 3, 4:
        fabric.announce(port, P)
    assert survives(fabric, 2, IN_P) == 3
    fabric.fail(3)
    assert fabric.exit_for(1, IN_P) == 4


def test_each_participant_gets_the_best_of_the_routes_that_it_may_use():
    a, b, c, *others = members(5)
    b["announce_to"], c["announce_to"] = ["a", "d"], ["a", "b", "e"]
    fabric = Fabric(a, b, c, *others)
    for port in 2, 3, 4:
        fabric.announce(port, P)
    assert [fabric.exit_for(port, IN_P) for port in range(1, 6)] == [2, 3, 4, 2, 3]
    fabric.freeze()
    fabric.fail(3)
    assert [fabric.exit_for(port, IN_P) for port in (1, 2, 4, 5)] == [2, 4, 2, 4]


def test_a_session_that_starts_after_much_coming_and_going_gets_each_route_once():
    fabric = exchange()
    fabric.announce(2, P)
    for start in range(0, 3000, 600):
        fabric.announce(2, *many(600, start))
        fabric.withdraw(2, *many(599, start))
    fabric.announce(2, *many(1))
    fabric.listeners[1].updates = 0
    fabric.connect(1)
    fabric.run(1)
    assert len(fabric.listeners[1].routes) == 7
    assert fabric.listeners[1].updates == 7


def test_a_withdrawal_from_a_port_without_a_session_is_ignored():
    fabric = exchange()
    fabric.announce(2, P)
    fabric.event(SessionDown(address(2), "ExaBGP has died", Loss.LOCAL))
    fabric.withdraw(2, P)
    assert fabric.exit_for(1, IN_P) == 2


def test_a_rejected_next_hop_is_counted_and_the_updates_withdrawals_still_count(tmp_path):
    fabric = exchange()
    fabric.announce(1, P)
    anothers = fabric.route_for(2, IN_P)._replace(next_hop=address(3))
    for _ in range(2):
        fabric.event(Update(address(1), anothers, many(3), list(fabric.listeners[2].routes)))
    assert fabric.listeners[2].routes == {}
    (row,) = shown(fabric, tmp_path, "peers")["peers"]
    assert row["ignored"] == {"next_hop_not_its_own": 6}


def test_the_loss_of_the_route_servers_own_link_changes_nothing():
    fabric = exchange()
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(2)
    carry_out = fabric._carry_out
    fabric._carry_out = lambda out: getattr(out, "target", 0) == CONTROLLER or carry_out(out)
    before = len(fabric.writes), [each.updates for each in fabric.listeners.values()]
    for state in BfdState.QUIET, BfdState.DOWN:
        for port in fabric.owners:
            fabric.event(BfdEvent(address(port), state))
    fabric.run(1000, step=20)
    assert (len(fabric.writes), [each.updates for each in fabric.listeners.values()]) == before


def test_end_of_rib_waits_for_a_table_that_is_pouring_in():
    fabric = exchange(2, "[timers]\nsilence_s = 0.3")
    fabric.connect(2, complete=False)
    fabric.announce(2, *many(5000))
    fabric.listeners[1].end_of_rib = False
    fabric.connect(1)
    for start in range(5000, 40_000, 5000):
        fabric.announce(2, *many(5000, start))
        fabric.run(0.1, step=0.1)
    assert not fabric.listeners[1].end_of_rib
    fabric.event(EndOfRib(address(2)))
    fabric.run(1)
    assert (len(fabric.listeners[1].routes), fabric.listeners[1].end_of_rib) == (40_000, True)
