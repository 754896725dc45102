"""Drains, reloads and restarts with another config, at an exchange."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.errors import InputError
from supercharger.model.addresses import first_address
from supercharger.model.events import Refresh
from tests.core.exchange.test_exchange import exits
from tests.sim.fabric import (
    INDEX_FORM,
    Fabric,
    address,
    config_text,
    either_form,
    example,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q, many

SWIFT = "min_prefixes = 10\nburst_start = 5\ninfer_every = 10\nburst_end = 1\n"


def drain(fabric, name, draining=True):
    if name is None:
        fabric.engine.role.drain(draining)
    else:
        reload.drain_peer(fabric.engine, name, draining, fabric.now)
    fabric.run(1)


def running(form=INDEX_FORM):
    fabric = Fabric(*example(), extra=form)
    for port in 2, 3, 4:
        fabric.announce(port, P, settle=False)
    fabric.run(3)
    return fabric


def test_a_drained_port_leaves_its_traffic_to_the_other_before_any_router_hears():
    fabric = running()
    fabric.freeze()
    drain(fabric, "c:3")
    assert exits(fabric) == [2, 2, 4, 4]
    assert fabric.said("c:3: draining")
    drain(fabric, "c:3", False)
    assert exits(fabric) == [2, 2, 3, 4]


def test_a_drained_participant_keeps_what_only_it_has_and_gets_the_rest_back():
    fabric = running()
    fabric.announce(2, Q)
    drain(fabric, "b")
    assert (exits(fabric), exits(fabric, IN_Q)) == ([3, 3, 3, 4], [2, 2, 2, 2])
    assert fabric.route_for(1, IN_P).as_path[0] == fabric.owners[3].asn
    drain(fabric, "b", False)
    assert exits(fabric) == [2, 2, 3, 4]
    with pytest.raises(InputError, match="'z'"):
        drain(fabric, "z")


def test_the_end_of_a_whole_drain_brings_the_policies_back():
    fabric = running()
    drain(fabric, None)
    assert exits(fabric) == [2, 2, 2, 2]
    told = fabric.listeners[1].updates
    drain(fabric, None)
    assert fabric.listeners[1].updates == told
    drain(fabric, None, False)
    assert exits(fabric) == [2, 2, 3, 4]


def test_a_reload_that_adds_a_participant_is_refused_whole():
    fabric = running()
    with pytest.raises(InputError, match="participant: changing this takes a restart"):
        fabric.reload(*example(a={"outbound": []}), participant("d", 5))
    assert exits(fabric) == [2, 2, 3, 4]


@pytest.mark.parametrize(
    "keys", [{"hold_time_s": 30}, {"password": "word"}, {"bfd": {"multiplier": 5}}]
)
def test_a_sessions_keys_can_be_reloaded_without_a_write_or_an_update(keys):
    fabric = running()
    before = len(fabric.writes), fabric.listeners[1].updates
    assert fabric.reload(*example(b=keys)) == ["changed the participant b"]
    assert (len(fabric.writes), fabric.listeners[1].updates) == before


def test_a_reloaded_max_prefixes_counts_from_the_next_update():
    fabric = running()
    fabric.reload(*example(b={"max_prefixes": 2}))
    fabric.announce(2, Q)
    assert exits(fabric) == [2, 2, 3, 4]
    fabric.announce(2, *many(1))
    assert [reset.neighbour for reset in fabric.resets] == [address(2)]
    assert exits(fabric) == [3, 3, 3, 4]


def test_a_new_target_costs_only_the_routes_that_it_announces():
    members = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*members)
    for prefix, ports in (P, (2, 3)), (Q, (2, 4)):
        for port in ports:
            fabric.announce(port, prefix)
    fabric.run(3)
    told = fabric.listeners[1].updates
    fabric.reload(participant("a", 1, outbound=[{"to": "d"}]), *members[1:])
    fabric.run(3)
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, IN_Q)) == (2, 4)
    assert fabric.listeners[1].updates == told + 1


def test_a_change_that_a_participant_would_not_notice_is_not_sent_to_it():
    members = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*members)
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(3)
    told = fabric.listeners[1].updates
    fabric.announce(4, P, path=(7, 8))
    fabric.announce(3, P, path=(9,))
    fabric.withdraw(4, P)
    fabric.run(3)
    assert fabric.listeners[1].updates == told


def test_a_refresh_is_answered_to_the_port_that_asked():
    fabric = running()
    before = [fabric.listeners[port].updates for port in (1, 2)]
    fabric.event(Refresh(address(2)))
    fabric.event(Refresh(address(77)))
    assert [fabric.listeners[port].updates for port in (1, 2)] == [before[0], before[1] + 1]


def test_a_policy_goes_to_the_port_that_has_routes():
    fabric = Fabric(*example(c={"inbound": []}))
    fabric.announce(2, P)
    fabric.announce(4, P)
    assert exits(fabric) == [2, 2, 4, 4]
    fabric.announce(3, P)
    assert exits(fabric) == [2, 2, 3, 3]
    fabric.withdraw(3, P)
    assert exits(fabric) == [2, 2, 4, 4]


def test_an_inbound_policy_spares_what_is_for_the_router_itself():
    fabric = Fabric(*example(c={"inbound": [{"to_port": 4}]}))
    fabric.announce(3, "0.0.0.0/0")
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, "10.0.0.3")) == (4, 3)
    fabric.reload(*example(c={"inbound": []}))
    assert fabric.exit_for(1, IN_P) == 3
    assert not fabric.switch[Table.INBOUND_POLICY]


def test_the_policies_fill_the_tables_with_keys_of_one_length_each():
    fabric = running()
    for table in Table.OUTBOUND_POLICY, Table.INBOUND_POLICY:
        assert len({len(key) for key in fabric.switch[table]}) == 1


@either_form
def test_tags_outlive_a_participant_that_has_left_the_config(form):
    members = [participant(name, port) for port, name in enumerate("abcde", 1)]
    extra = form + SWIFT + "[timers]\ntag_grace_s = 20\n"
    fabric = Fabric(*members, extra=extra)
    blocks = many(20), many(20, 100), many(20, 200)
    for block, ports in zip(blocks, [(2, 4), (2, 5), (4, 3)], strict=True):
        for length, port in enumerate(ports):
            fabric.announce(port, *block, path=(*[600] * length, 500), settle=False)
    fabric.run(5)
    fabric.freeze()
    fabric.config = config.parse(config_text(members[:3], fabric.extra))
    del fabric.owners[4], fabric.owners[5]
    fabric.start_controller()
    assert [fabric.exit_for(1, first_address(block[0])) for block in blocks] == [2, 2, 3]
    fabric.run(30, step=1)
    assert not fabric.switch[Table.TAG]
    assert not fabric.switch[Table.BACKUP_GROUP]


@either_form
def test_after_a_restart_a_new_tag_takes_nothing_from_an_old_one(form):
    members = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*members, extra=form)
    for port in 2, 3:
        fabric.announce(port, P)
    old = fabric.route_for(1, IN_P)
    fabric.start_controller()
    for port in 3, 4:
        fabric.announce(port, Q)
    fabric.run(3)
    fabric.freeze()
    fabric.listeners[1].frozen[0] = old
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, IN_Q)) == (2, 3)
    fabric.fail(3)
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, IN_Q)) == (2, 4)


@either_form
def test_a_restart_sends_no_traffic_back_to_a_dead_participant(form):
    fabric = running(form)
    fabric.freeze()
    fabric.fail(2)
    fabric.start_controller(sessions=False)
    assert exits(fabric) == [3, 3, 3, 4]
