"""What a participant's router waits for, and what a new controller makes of damaged entries."""

import pytest

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Table
from supercharger.errors import InputError
from supercharger.model.addresses import first_address
from supercharger.model.events import Loss, Refresh, SessionDown, SessionUp
from tests.sim.fabric import (
    INDEX_FORM,
    Fabric,
    address,
    either_form,
    example,
    mac,
    members,
)
from tests.sim.network import IN_P, IN_Q, P, Q, many


def exchange(count=3, extra=INDEX_FORM, **keys_of_a):
    return Fabric(*members(count, **keys_of_a), extra=extra)


def stored(fabric, port):
    role = fabric.switch[Table.PORT_ROLE][port,]
    return role, metadata.ParticipantMetadata.decode(role.metadata)


@either_form
@pytest.mark.parametrize("sets", [None, [], [[]]], ids=str)
def test_tags_that_name_lost_supersets_keep_their_backup(form, sets):
    fabric = Fabric(*example(), extra=form)
    fabric.announce(2, P)
    fabric.announce(3, P, path=(1, 2))
    fabric.run(2)
    role, facts = stored(fabric, 1)
    facts.sets = sets
    fabric.switch[Table.PORT_ROLE][1,] = role._replace(metadata=facts.encode())
    fabric.freeze()

    fabric.start_controller(sessions=False)
    assert fabric.exit_for(1, IN_P) == 2
    for port in fabric.owners:
        fabric.connect(port)
    fabric.announce(2, P)
    fabric.announce(3, P, path=(1, 2))
    fabric.run(2)

    fabric.fail(2)
    assert fabric.exit_for(1, IN_P) == 3


def test_end_of_rib_comes_after_the_routes_that_are_still_being_chosen():
    fabric, table = exchange(), many(30)
    fabric.event(SessionDown(address(1), "closed", Loss.CLOSED))
    fabric.run(2)
    work, heard = fabric.engine.work, []
    fabric.engine.work = lambda _, now, ready: work(5, now, ready)
    fabric.event(SessionUp(address(1), address(1)), settle=False)
    # Its own routes are no news to it, so its session is idle while they are being chosen.
    fabric.announce(1, *many(30, 100), settle=False)
    fabric.announce(2, *table, settle=False)
    fabric.now += 1
    fabric.listeners[1].end_of_rib = False

    while fabric.step():
        heard += [len(fabric.listeners[1].routes)] * fabric.listeners[1].end_of_rib

    assert set(heard) == {len(table)}


def test_a_router_that_takes_no_updates_holds_up_no_other_and_then_hears_only_the_outcome():
    fabric = exchange(4)
    fabric.run(2)
    engine, work = fabric.engine, fabric.engine.work
    engine.work = lambda limit, now, _: work(limit, now, lambda to: to != address(1))

    for path in (1,), (1, 2), (1, 2, 3):
        fabric.announce(2, P, Q, path=path)
    fabric.withdraw(2, Q)
    assert (fabric.listeners[1].updates, fabric.exit_for(3, IN_P)) == (0, 2)
    assert engine.role.outs[address(1)].lag == 7
    assert engine.role.lagging

    del engine.work
    fabric.settle()
    assert fabric.route_for(1, IN_P).as_path[1:] == (1, 2, 3)
    assert (fabric.listeners[1].updates, fabric.route_for(1, IN_Q)) == (2, None)
    assert not engine.role.lagging


def test_a_route_goes_out_whole_but_for_its_local_preference():
    fabric = exchange()
    other = ((0xC0, 32, bytes(12)),)
    given = {"origin": 2, "med": 7, "communities": (0x0001_0002,), "other": other}

    fabric.announce(2, P, local_pref=500, **given)

    route = fabric.route_for(1, IN_P)._asdict()
    assert {key: route[key] for key in given} == given
    assert route["local_pref"] is None


@either_form
def test_a_withdrawal_waits_for_the_route_that_replaces_it(form):
    fabric, halves = exchange(extra=form), ("198.51.100.0/25", "198.51.100.128/25")
    fabric.announce(2, P)
    fabric.run(2)
    deliver, seen = fabric.deliver, []
    fabric.deliver = lambda update: (deliver(update), seen.append(fabric.exit_for(1, IN_P)))

    fabric.withdraw(2, P, settle=False)
    for port in 2, 3:
        fabric.announce(port, *halves, settle=False)
    fabric.settle()

    assert set(seen) == {2}
    assert len(fabric.listeners[1].routes) == 2


@pytest.mark.parametrize("limit", [1, 3, 500])
def test_a_refresh_sends_each_route_once_whatever_the_size_of_a_slice(limit):
    fabric, table = exchange(), many(7)
    fabric.announce(2, *table)
    fabric.run(2)
    work, told = fabric.engine.work, fabric.listeners[1].updates
    fabric.engine.work = lambda _, now, ready: work(limit, now, ready)

    fabric.event(Refresh(address(1)))

    assert fabric.listeners[1].updates - told == len(table)


def test_with_groups_of_one_nobody_gets_a_backup_by_cover():
    fabric = exchange(extra="")
    one = fabric.config.controller.model_copy(update={"backup_group_size": 1})
    fabric.config = fabric.config.model_copy(update={"controller": one})
    fabric.start_controller()

    fabric.announce(2, P)
    fabric.announce(3, "198.51.0.0/16")
    fabric.run(3)

    assert fabric.mac_for(1, IN_P) == mac(2)


@either_form
def test_prefixes_share_a_tag_unless_one_of_the_senders_targets_tells_them_apart(form):
    fabric = exchange(5, form, outbound=[{"cookie": 1, "dst_port": 80, "to": "d"}])
    table = many(3)
    for port, prefixes in (2, table), (3, table), (4, table[:1]), (5, table[1:2]):
        fabric.announce(port, *prefixes, path=range(1, port), settle=False)
    fabric.run(3)

    to_target, to_other, to_neither = (fabric.mac_for(1, first_address(p)) for p in table)

    assert to_target != to_other == to_neither
    assert [fabric.exit_for(1, first_address(p), dst_port=80) for p in table] == [4, 2, 2]


def test_an_idle_exchange_has_no_work_and_a_switch_that_was_filled_preserves_forwarding():
    fabric = exchange()
    fabric.run(3)
    assert not fabric.engine.site.forwarding_preserved
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(5)

    for now in range(20, 200, 10):
        fabric.engine.tick(now)
        assert not fabric.engine.work(500, now, lambda _: True)
    assert fabric.engine.site.forwarding_preserved


def test_a_reload_and_a_drain_say_whom_they_concern():
    fabric = Fabric(*example(), extra=INDEX_FORM)

    changes = fabric.reload(*example(b={"max_prefixes": 9}))

    assert changes == ["changed the participant b"]
    with pytest.raises(InputError, match="named 'z'"):
        fabric.drain("z")


def test_a_policy_leaves_with_its_port_exactly_as_explain_predicts():
    fabric = Fabric(*example(), extra=INDEX_FORM)
    for port in 2, 3, 4:
        fabric.announce(port, P, path=range(1, port))
    fabric.run(3)

    for port in 3, 2, 4:
        plan = fabric.engine.failover_plan(address(port))
        fabric.urgent_batches.clear()
        fabric.fail(port)

        batch = {(write.table, write.key): write.action for write in fabric.urgent_batches[0]}
        assert batch.items() <= plan.items()
        assert {slot for slot in plan if slot[0] is not Table.BACKUP_GROUP} <= batch.keys()
        fabric.run(2)


def test_a_late_sessions_end_of_rib_waits_while_a_table_pours_in_and_no_longer():
    fabric = exchange()
    fabric.run(20, step=5)
    fabric.connect(3)
    for port in 1, 2:
        fabric.event(SessionDown(address(port), "closed", Loss.CLOSED))
    fabric.listeners[1].end_of_rib = False
    fabric.connect(2, complete=False)
    fabric.announce(2, *many(4000))

    fabric.connect(1)
    fabric.now += 11
    fabric.settle()
    assert (len(fabric.listeners[1].routes), fabric.listeners[1].end_of_rib) == (4000, False)

    fabric.run(1)
    assert fabric.listeners[1].end_of_rib


def test_routes_that_come_and_go_leave_nothing_behind_in_the_loc_rib():
    fabric = exchange()
    for path in range(1, 20):
        for port in 2, 3:
            fabric.announce(port, P, Q, path=(path,))
    for port in 2, 3:
        fabric.withdraw(port, P, Q)

    loc_rib = fabric.engine.role.loc_rib
    assert not (loc_rib.table or loc_rib.common_kinds or loc_rib._current)


def test_no_tag_is_made_before_the_switch_has_been_read():
    fabric = exchange()
    fabric.connect_switch = lambda: None
    fabric.start_controller()

    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(2)

    assert fabric.route_for(1, IN_P).next_hop == address(2)
    assert not fabric.engine.tables.wanted[Table.TAG]
