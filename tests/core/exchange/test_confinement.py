"""Whom a participant can reach by a real MAC, and for how long."""

import pytest

from supercharger import config
from supercharger.core.dataplane.entries import Table
from supercharger.model.events import ArpSeen, EndOfRib
from tests.sim.fabric import (
    CONTROLLER,
    CONTROLLER_PORT,
    Fabric,
    address,
    asn,
    config_text,
    mac,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q

GRACE_S = 20
TIMERS = f"[timers]\ntag_grace_s = {GRACE_S}\n"


def three(**keys_of_b):
    members = participant("a", 1), participant("b", 2, **keys_of_b), participant("c", 3, 4)
    return Fabric(*members, extra=TIMERS)


def reaches(fabric, sender, receiver):
    """Whether a packet arrives that a router sends to a real MAC, whatever BGP has told it."""
    fabric.mac_for = lambda port, dst: mac(receiver)
    found = fabric.exit_for(sender, IN_P)
    del fabric.mac_for
    return found == receiver


def senders_to(fabric, receiver):
    return [port for port in fabric.owners if reaches(fabric, port, receiver)]


@pytest.mark.parametrize(
    ("keys", "senders"),
    [({}, [1, 3, 4]), ({"announce_to": ["c"]}, [3, 4]), ({"announce_to": ["a"]}, [1])],
)
def test_a_real_mac_is_open_to_those_who_hear_its_routes(keys, senders):
    fabric = three(**keys)
    assert senders_to(fabric, 2) == []
    fabric.announce(2, P)
    assert senders_to(fabric, 2) == senders
    assert senders_to(fabric, 1) == senders_to(fabric, 3) == []


@pytest.mark.parametrize("how", ["withdraws", "dies"])
def test_a_real_mac_closes_one_grace_time_after_its_last_route(how):
    fabric = three()
    fabric.announce(2, P)
    fabric.run(100, step=10)
    fabric.run(0.25)
    fabric.withdraw(2, P) if how == "withdraws" else fabric.fail(2)
    fabric.run(GRACE_S - 1, step=1)
    assert reaches(fabric, 1, 2)
    fabric.run(2, step=1)
    assert not reaches(fabric, 1, 2)


def test_a_new_route_within_the_grace_time_keeps_the_mac_open():
    fabric = three()
    fabric.announce(2, P)
    fabric.withdraw(2, P)
    fabric.run(GRACE_S / 2, step=1)
    fabric.announce(2, Q)
    fabric.run(2 * GRACE_S, step=1)
    assert fabric.exit_for(1, IN_Q) == 2


def test_a_participant_stays_open_while_either_port_has_routes():
    fabric = three()
    for port in 3, 4:
        fabric.announce(port, P)
    fabric.withdraw(3, P)
    fabric.run(2 * GRACE_S, step=1)
    assert reaches(fabric, 1, 3)
    assert reaches(fabric, 1, 4)


def test_after_a_restart_an_open_mac_waits_for_its_owners_table():
    fabric = three()
    fabric.announce(2, P)
    fabric.start_controller(sessions=False)
    for port in fabric.owners:
        fabric.connect(port, complete=port != 2)
    fabric.run(2 * GRACE_S, step=1)
    assert (senders_to(fabric, 2), senders_to(fabric, 3)) == ([1, 3, 4], [])
    fabric.event(EndOfRib(address(2)))
    fabric.run(1)
    assert senders_to(fabric, 2) == []


def test_a_port_may_send_arp_as_itself_or_from_no_address():
    allowed = {(port, sender, mac(port)) for port in (1, 2, 3, 4) for sender in (address(port), 0)}
    entries = three().switch[Table.ARP_SENDER]
    assert entries.keys() == allowed
    assert {action.name for action in entries.values()} == {"NoAction"}


def test_everyone_reaches_the_controller_at_its_newest_mac_alone():
    fabric = three(announce_to=["c"])
    views = {role.arguments[1] for role in fabric.switch[Table.PORT_ROLE].values()}
    assert fabric.switch[Table.DIRECT].keys() == {(view, mac(CONTROLLER_PORT)) for view in views}
    fabric.engine.arp(ArpSeen(CONTROLLER, mac(101), CONTROLLER_PORT), fabric.now)
    fabric.settle()
    assert fabric.switch[Table.DIRECT].keys() == {(view, mac(101)) for view in views}
    assert {action.name for action in fabric.switch[Table.DIRECT].values()} == {"NoAction"}


def test_forged_arp_is_reported_and_a_probe_for_the_own_address_is_not():
    fabric = three()
    fabric.engine.arp(ArpSeen(0, mac(1), 1), fabric.now)
    fabric.settle()
    assert not fabric.said("sent ARP")
    fabric.engine.arp(ArpSeen(address(2), mac(1), 1), fabric.now)
    fabric.settle()
    assert fabric.said("port 1 sent ARP as 10.0.0.2")


@pytest.mark.parametrize("path", [(asn("a"), 7), (7, (8, asn("a")))], ids=["sequence", "set"])
def test_nobody_is_offered_a_route_with_its_own_as(path):
    fabric = three()
    fabric.announce(2, P, path=path)
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(3, IN_P)) == (None, 2)


def test_two_participants_of_one_as_both_count_as_on_the_path():
    members = participant("a", 1), participant("b", 2), participant("c", 3, asn=asn("a"))
    fabric = Fabric(*members, participant("d", 4))
    fabric.announce(2, P, path=(asn("a"),))
    assert [fabric.exit_for(port, IN_P) for port in (1, 3, 4)] == [None, None, 2]


def test_a_next_hop_may_be_any_of_the_announcers_own_ports():
    fabric = three()
    fabric.announce(3, P, via=4)
    fabric.announce(2, Q, via=3)
    assert (fabric.exit_for(1, IN_P), fabric.exit_for(1, IN_Q)) == (4, None)
    assert fabric.said("b: rejected 203.0.113.0/24 via 10.0.0.3")
    assert fabric.said("its next hop is not this participant's")


def test_who_is_left_out_after_a_restart_loses_the_real_mac():
    fabric = three()
    fabric.announce(2, P)
    members = participant("a", 1), participant("b", 2, announce_to=["c"]), participant("c", 3, 4)
    fabric.config = config.parse(config_text(members, TIMERS))
    fabric.start_controller()
    fabric.announce(2, P)
    assert senders_to(fabric, 2) == [3, 4]
