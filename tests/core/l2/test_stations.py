"""The bridge's entries after any order of arrivals and moves, against a plain learning bridge."""

import random

import pytest

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2 import adjacencies
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.model.events import ArpSeen
from tests.sim.network import ADDRESSES, HOSTS, MACS, Network


def bridge(tables):
    """Each MAC's port, and the address that is stored with it."""
    found = {}
    for key, action in schema.bridge.entries(tables.wanted):
        stored = AddressMetadata.decode(action.metadata)
        found[key.mac] = schema.bridge.port_of(action), stored and stored.address
    return found


@pytest.mark.parametrize("seed", range(3))
def test_each_mac_is_on_the_port_where_it_was_last_heard(seed):
    rng, tables = random.Random(seed), WantedState()
    stations, macs, ports = Adjacencies(tables, ()), {}, {}
    stations.write_sources(True)

    for _ in range(150):
        address, mac, port = rng.randint(1, 4), rng.randint(11, 14), rng.randint(1, 3)
        before = {each: (macs[each], ports[macs[each]]) for each in macs}
        if rng.random() < 0.3:
            moved = stations.place(mac, port)
        else:
            moved, old = stations.learn(ArpSeen(address, mac, port)), macs.get(address)
            macs[address] = mac
            if old and old not in macs.values():
                del ports[old]
        ports[mac] = port

        places = {each: (macs[each], ports[macs[each]]) for each in macs}
        assert {each: stations.locate(each) for each in macs} == places
        assert moved == {each for each in places if places[each] != before.get(each)}
        assert tables.wanted[Table.SOURCE].keys() == {(ports[each], each) for each in ports}
        assert {each: place[0] for each, place in bridge(tables).items()} == ports
        for each, (_, stored) in bridge(tables).items():
            assert macs.get(stored) == each if each in macs.values() else stored is None


@pytest.fixture
def small(monkeypatch):
    """Room for four stations. We depend on the addresses below 10."""
    monkeypatch.setattr(adjacencies, "MAX_STATIONS", 4)
    tables = WantedState()
    stations = Adjacencies(tables, ())
    stations.needed = lambda address: address < 10
    return stations, tables


def test_a_full_table_drops_the_busiest_ports_quietest_station_that_we_do_not_need(small):
    stations, tables = small
    stations.place(101, port=1)
    stations.learn(ArpSeen(1, 102, 2))
    stations.place(103, port=2)
    assert not tables.wanted[Table.SEGMENT]
    stations.learn(ArpSeen(50, 104, 2))
    stations.place(103, port=2)

    stations.place(105, port=3)

    assert bridge(tables).keys() == {101, 102, 103, 105}
    assert stations.locate(50) is None
    assert tables.wanted[Table.SEGMENT], "frames for the one that has gone must be flooded"
    stations.forget(1)
    assert not tables.wanted[Table.SEGMENT]


def test_one_mac_with_endless_addresses_crowds_out_none_that_we_need_or_know(small):
    stations, _ = small
    for address in range(50, 60):
        stations.learn(ArpSeen(address, 101, 1))
    assert stations.macs.keys() == {50, 51, 52, 53}

    stations.learn(ArpSeen(1, 102, 2))
    stations.learn(ArpSeen(50, 103, 3))

    assert (stations.locate(1), stations.locate(50)) == ((102, 2), (103, 3))


def test_a_new_controller_keeps_every_station_and_lets_no_old_entry_move_a_pinned_one():
    network = Network("ab")
    network.engine.segment.heard(0x5254_0000_0001, 7, network.now)
    network.engine.arp(ArpSeen(ADDRESSES["y"], MACS["y"], HOSTS["y"]), network.now)
    network.settle()
    pinned = Network("ab", a='mac = "00:00:5e:00:53:0b"\nport = 30', start=False)
    pinned.switch = pinned.switches[0] = network.switch
    pinned.unplugged |= {"a", "b"}

    pinned.start_controller(sessions=False)

    found = bridge(pinned.engine.tables)
    assert found[0x5254_0000_0001] == (7, None)
    assert found[MACS["a"]] == (30, ADDRESSES["a"])
    for name in "by":
        assert found[MACS[name]] == (HOSTS[name], ADDRESSES[name])
