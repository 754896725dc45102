"""The entries that follow from the config and the stations, as docs/architecture.md has them."""

import json

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import BROADCAST, parse_address, parse_prefix
from supercharger.model.events import ArpSeen
from tests.cli import served
from tests.sim.network import (
    HOSTS,
    LINK_PORT,
    MACS,
    SECOND_ROUTER,
    Network,
    Q,
    config_text,
    multihomed,
)

STATIONS = "edge", "controller", "a", "b"
SUBNET, POOL = parse_prefix("10.0.0.0/16"), parse_prefix("10.0.128.0/21")
ANY_PORT = 511


def dump(switch, table):
    return {key: (action.name, *action.arguments) for key, action in switch[table].items()}


def test_an_idle_sites_whole_tables():
    switch = Network("ab").switch
    bridge = {(MACS[name],): ("forward", HOSTS[name]) for name in STATIONS}
    bridge |= {(0x0180_C200_0000 + n,): ("link_local",) for n in range(16)}
    misdirected = {(0, 0, 0, 0, parse_address("10.0.0.0"), 0xFFFF_0000, 2): ("on_segment",)}
    for peer in "ab":
        key = HOSTS[peer], ANY_PORT, MACS["controller"], BROADCAST, 0, 0, 1
        misdirected[key] = "to_router", MACS["edge"]
    assert {table: dump(switch, table) for table in Table if switch[table]} == {
        Table.PORT_ROLE: {(1,): ("router_port", 1)},
        Table.SEGMENT: {(SUBNET,): ("NoAction",)},
        Table.ARP_RESPONDER: {(0, POOL): ("in_pool",), (1, POOL): ("in_pool",)},
        Table.BRIDGE: bridge,
        Table.SOURCE: {(HOSTS[name], MACS[name]): ("NoAction",) for name in STATIONS},
        Table.MISDIRECTED: misdirected,
        Table.LEARNING: {(port,): ("learn",) for port in range(1, 33)},
        Table.MULTICAST_GROUP: {(1,): ("replicate", *range(1, 33))},
        Table.CLONE_SESSION: {(1,): ("replicate", 255)},
    }


def test_a_tag_is_not_flooded_while_any_router_has_it():
    network = multihomed(extra=SECOND_ROUTER + "[timers]\ntag_grace_s = 5")
    (tag,) = {mac for _, mac in network.switch[Table.TAG]}
    for router in "edge", "edge2":
        assert dump(network.switch, Table.BRIDGE)[tag,] == ("foreign_tag",)
        network.close(router)
        network.run(10, step=1)
    assert (tag,) not in network.switch[Table.BRIDGE]


def test_a_station_that_moves_is_known_on_its_new_port_alone():
    network = Network("ab")
    for port in 20, 21:
        network.engine.arp(ArpSeen(parse_address("192.0.2.1"), MACS["x"], port), network.now)
        network.settle()
        assert [key for key in network.switch[Table.SOURCE] if key[1] == MACS["x"]] == [
            (port, MACS["x"])
        ]
        assert dump(network.switch, Table.BRIDGE)[MACS["x"],] == ("forward", port)


@pytest.mark.parametrize(
    ("address", "mac"),
    [("10.0.0.21", 0), ("10.0.0.21", 0x0100_5E00_0001), ("10.0.128.9", MACS["x"])],
    ids=["no MAC", "multicast", "in the pool"],
)
def test_what_cannot_be_a_station_is_not_learned(address, mac):
    network = Network("ab")
    network.writes.clear()
    network.engine.arp(ArpSeen(parse_address(address), mac, 21), network.now)
    network.settle()
    assert network.writes == []


def test_two_switches_know_their_link_and_take_in_the_answers_to_their_probes():
    network = Network("ab", twins=True)
    askers = {arp.sender_mac for _, arp in network.arps if arp.switch is not None}
    assert len(askers) == 2
    for switch in network.switches:
        assert dump(switch, Table.PORT_ROLE)[LINK_PORT,] == ("twin_port",)
        assert {dump(switch, Table.BRIDGE)[mac,] for mac in askers} == {("probe_answer",)}


@pytest.mark.parametrize("twins", [False, True])
def test_a_reloaded_peers_port_is_flooded_to_and_learned_on(twins):
    network = Network("a", twins=twins)
    new = config.parse(config_text("ab", twins=twins, b="port = 40"))
    reload.apply(network.engine, new, "config", network.now)
    network.settle()
    for switch in network.switches:
        assert switch[Table.MULTICAST_GROUP][1,].arguments == (*range(1, 33), 40)
        assert (40,) in switch[Table.LEARNING]


def count(network, peer, packets, switch=0):
    """Give the engine a reading of the counters in which only this peer's entry has counted."""
    keys = network.switch[Table.MISDIRECTED]
    counters = {key: {HOSTS[peer]: packets, 0: 999}.get(key[0], 0) for key in keys}
    network.engine.role.misdirected.counted(switch, counters, network.now)
    network.settle()


def misdirected(network, folder):
    answer = json.loads(served.run(network, folder, ["show", "peers", "--json"]).stdout)
    return [row["misdirected"] for row in answer["peers"]]


def test_misdirected_packets_add_up_over_switches_and_a_reboot(tmp_path):
    network = Network("ab", twins=True)
    count(network, "b", 0)
    assert not network.said("sends our traffic")
    for packets, switch in (5, 0), (5, 0), (12, 0), (100, 1), (3, 0):
        count(network, "b", packets, switch)
    assert misdirected(network, tmp_path) == [0, 115]
    assert [n.split(" sends")[0] for n in network.notices if "our traffic" in n] == ["b (port 12)"]


def test_what_was_misdirected_before_a_restart_is_no_news(tmp_path):
    network = Network("ab")
    network.start_controller()
    count(network, "a", 50)
    assert not network.said("sends our traffic")
    count(network, "a", 57)
    assert misdirected(network, tmp_path) == [7, 0]


def test_misdirected_traffic_stays_with_its_router_while_that_announces_something():
    network = Network("a", extra=SECOND_ROUTER)

    def router():
        network.run(0.25)
        (mac,) = {mac for a in network.switch[Table.MISDIRECTED].values() for mac in a.arguments}
        return mac

    for name in "edge2", "edge":
        network.announce(name, Q)
        assert router() == MACS["edge2"]
    network.start_controller(sessions=False)
    network.connect("edge")
    network.announce("edge", Q)
    assert router() == MACS["edge2"]
    network.connect("edge2")
    assert router() == MACS["edge"]
