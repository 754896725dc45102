"""A tag's MAC or address that is in use for something else."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import format_mac, parse_address
from supercharger.model.events import ArpSeen
from tests.sim.network import IN_P, IN_Q, Network, P, Q, multihomed

GRACE = "[timers]\ntag_grace_s = 5"


def first_tag():
    ((_, mac),) = multihomed().switch[Table.TAG]
    return mac


@pytest.mark.parametrize("station_first", [True, False])
def test_a_station_keeps_a_mac_that_would_be_a_tag(station_first):
    mac = first_tag()
    network = Network("ab", extra=GRACE) if station_first else multihomed(extra=GRACE)
    network.engine.arp(ArpSeen(parse_address("192.0.2.1"), mac, 21), network.now)
    for _ in range(2):
        for peer in "ab":
            network.announce(peer, P)
        assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", False)
        network.run(10, step=1)
    assert network.said(f"the tag {format_mac(mac)} is already in use as a MAC")
    assert network.said(f"port 21 has a station with the MAC {format_mac(mac)}") != station_first
    assert network.switch[Table.BRIDGE][mac,].arguments == (21,)
    assert not (network.switch[Table.BACKUP_GROUP] or network.switch[Table.NEXT_HOP])


def test_a_resting_address_is_not_given_to_its_meaning_under_another_mac():
    """With two group numbers gone round, the old meaning's number is another's."""
    pool = 'virtual_next_hops = "10.0.128.0/30"'
    network = Network("abcd", controller=pool, extra=GRACE + "\n[tags]\ngroup_bits = 2")
    for peers in "ab", "ac", "ad", "bc":
        for peer in peers:
            network.announce(peer, P, settle=False)
        network.settle()
        assert network.tagged(IN_P)
        if peers != "bc":
            for peer in peers:
                network.withdraw(peer, P, settle=False)
        network.run(10, step=1)
    for peer in "ab":
        network.announce(peer, Q)
    network.freeze_router()
    assert network.exit_for(IN_Q) == "a"
    network.fail("a")
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", True)
    assert network.exit_for(IN_P) == "b"


def test_after_an_empty_switch_every_virtual_next_hop_is_announced_but_not_after_a_restart():
    network = multihomed("abc")

    def announced(dst):
        network.run(1, step=0.05)
        next_hop = network.route_for(dst).next_hop
        return sum(arp.sender == arp.target == next_hop for _, arp in network.arps)

    assert announced(IN_P) == 3
    network.start_controller()
    for peer in "bc":
        network.announce(peer, Q)
    assert announced(IN_Q) == 0
