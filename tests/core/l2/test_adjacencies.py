"""Learning where stations are, and what follows when a pinned MAC is no longer true."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.core.l2.adjacencies import MAX_STATIONS
from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import BROADCAST, format_mac, parse_address
from supercharger.model.events import ArpSeen
from supercharger.views import neighbours
from tests.sim.network import (
    ADDRESSES,
    HOSTS,
    IN_P,
    IN_Q,
    LINK_PORT,
    MACS,
    NAMES,
    SECOND_ROUTER,
    Network,
    P,
    Q,
    config_text,
    multihomed,
)

NEW, OUTSIDE = 0x5254_0012_3456, parse_address("192.0.2.1")


def pin(name, mac=None, port=True):
    return f'mac = "{format_mac(mac or MACS[name])}"\n' + (
        f"port = {HOSTS[name]}\n" if port else ""
    )


class Wired(Network):
    """A host answers only what reaches its port with its MAC, and both can change."""

    def __init__(self, *arguments, **keys):
        self.places = {name: (MACS[name], HOSTS[name]) for name in HOSTS}
        super().__init__(*arguments, **keys)

    def _carry_out(self, output):
        if not (isinstance(output, ArpRequest) and output.target in NAMES):
            return super()._carry_out(output)
        self.arps.append((self.now, output))
        name = NAMES[output.target]
        mac, port = self.places[name]
        reaches = output.to_mac in (mac, BROADCAST) and output.port in (port, None)
        if reaches and name not in self.unplugged:
            self.engine.arp(ArpSeen(output.target, mac, port, output.sender_mac), self.now)

    def replace(self, name, port=None):
        self.places[name] = NEW, port or HOSTS[name]
        self.engine.arp(ArpSeen(ADDRESSES[name], *self.places[name]), self.now)

    def exit_for(self, address):
        next_hop = self.route_for(address).next_hop
        if next_hop in NAMES:
            mac, _ = self.places[NAMES[next_hop]]
            place = mac, port_of(self, mac)
        else:
            tag, _ = self.arp_tables["edge"][next_hop]
            group = self.switch[Table.TAG][1, tag].arguments
            hop = self.switch[Table.BACKUP_GROUP][group].arguments
            place = self.switch[Table.NEXT_HOP][hop].arguments
        return next((name for name in HOSTS if self.places[name] == place), None)

    def shown(self, name):
        row = neighbours.neighbour(self.engine, self.engine.neighbours[ADDRESSES[name]])
        return row["state"], row["last_error"]


def port_of(network, mac):
    entry = network.switch[Table.BRIDGE].get((mac,))
    return entry.arguments[0] if entry and entry.name == "forward" else None


def hear(network, mac, port, address=OUTSIDE):
    network.engine.arp(ArpSeen(address, mac, port), network.now)


def test_a_port_that_invents_macs_costs_no_other_port_a_station():
    network = multihomed()
    hear(network, NEW, 20)
    for n in range(MAX_STATIONS + 500):
        hear(network, 0x0016_0000_0000 + n, HOSTS["a"], parse_address("10.0.16.0") + n)
    hear(network, NEW + 2, 21)
    network.settle()
    assert [port_of(network, mac) for mac in (NEW, NEW + 2, MACS["a"])] == [20, 21, HOSTS["a"]]
    assert sum(a.name == "forward" for a in network.switch[Table.BRIDGE].values()) == MAX_STATIONS
    assert (0,) in network.switch[Table.SEGMENT], "a station that made way is flooded, not dropped"
    assert network.said("holds 4000 already")


def test_a_station_is_not_learned_on_the_link_between_two_switches():
    network = multihomed(twins=True)
    hear(network, NEW, 20)
    hear(network, NEW, LINK_PORT)
    network.settle()
    assert [s[Table.BRIDGE][NEW,].arguments for s in network.switches] == [(20,), (20,)]


def test_a_stray_frame_does_not_move_a_peer_but_its_own_answer_does():
    network = Wired("ab")
    hear(network, MACS["a"], 20)
    network.run(1)
    assert port_of(network, MACS["a"]) == HOSTS["a"]
    network.places["a"] = MACS["a"], 20
    hear(network, MACS["a"], 20)
    network.settle()
    assert port_of(network, MACS["a"]) == 20


def pinned(port=True, via=None):
    keys = {"a": "local_pref = 300\n" + pin("a", port=port)}
    if via:
        keys = {"extra": '[[next_hop]]\naddress = "10.0.0.21"\n' + pin("x", port=port)}
    network = Wired("ab", **keys)
    network.announce("a", P, Q, via=via)
    network.announce("b", P)
    network.run(1)
    assert network.exit_for(IN_P) == (via or "a")
    return network


@pytest.mark.parametrize("port", [True, False])
@pytest.mark.parametrize("via", [None, "x"])
def test_a_next_hop_with_a_new_mac_gets_only_what_has_no_other_way(port, via):
    network, name = pinned(port, via), via or "a"
    network.replace(name)
    network.run(1.5)
    assert network.exit_for(IN_P) is None, "an exception: one ARP packet is no proof"
    network.run(0.5)
    for _ in range(60):
        assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", name)
        network.run(1)
    assert network.said("answers from 52:54:00:12:34:56")
    told = {arp.sender_mac for at, arp in network.arps if arp.sender == ADDRESSES[name] and at > 2}
    assert told == {NEW}, "the router is not given the old MAC"
    network.freeze_router()
    network.fail("b")
    assert network.exit_for(IN_P) == name


def test_show_peers_has_the_cause_until_the_config_is_corrected():
    network = pinned()
    network.replace("a")
    network.run(3)
    state, cause = network.shown("a")
    assert state == "wrong_mac"
    assert format_mac(NEW) in cause
    assert format_mac(MACS["a"]) in cause
    for mac, exit_ in (None, "b"), (NEW, "a"):
        text = config_text("ab", a="local_pref = 300\n" + pin("a", mac))
        reload.apply(network.engine, config.parse(text), "config", network.now)
        network.run(0.25)
        assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == (exit_, "a")
    assert network.shown("a") == ("up", "")


def test_the_old_hardware_gets_its_traffic_back():
    network = pinned()
    network.replace("a")
    network.run(3)
    network.places["a"] = MACS["a"], HOSTS["a"]
    network.run(1)
    assert (network.exit_for(IN_P), network.shown("a")) == ("a", ("up", ""))


@pytest.mark.parametrize("port", [True, False])
def test_a_new_controller_finds_the_wrong_pin_by_itself(port):
    network = pinned(port)
    network.replace("a")
    network.run(3)
    network.start_controller()
    for name in "ab":
        network.announce(name, P)
    network.run(3)
    assert (network.exit_for(IN_P), network.shown("a")[0]) == ("b", "wrong_mac")


def test_a_new_mac_on_another_port_gets_no_tagged_traffic_and_the_router_decides():
    network = pinned()
    network.replace("a", port=20)
    network.run(3)
    assert all(20 not in hop.arguments for hop in network.switch[Table.NEXT_HOP].values())
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", False)


def test_a_pinned_port_is_kept_although_the_peer_has_moved():
    network = pinned()
    network.places["a"] = MACS["a"], 20
    hear(network, MACS["a"], 20, ADDRESSES["a"])
    network.run(5)
    assert port_of(network, MACS["a"]) == HOSTS["a"]
    assert network.said("the config has 10.0.0.11 on port 11")


def test_a_router_with_a_new_mac_is_reached():
    network = Wired("ab", router=pin("edge", port=False))
    network.replace("edge")
    network.run(3)
    assert (port_of(network, NEW), network.shown("edge")[0]) == (HOSTS["edge"], "wrong_mac")


@pytest.mark.parametrize("port", [HOSTS["a"], 20])
def test_forged_arp_takes_no_healthy_peer_down_and_causes_few_probes(port):
    network = pinned()
    writes, probes = len(network.writes), len(network.arps)
    for _ in range(1000):
        hear(network, NEW, port, ADDRESSES["a"])
        network.run(0.01, step=0.01)
    assert (network.writes[writes:], network.shown("a")) == ([], ("up", ""))
    assert len(network.arps) - probes < 50


def test_forged_arp_proves_nothing_while_no_probe_gets_through():
    network = pinned()
    network.unplugged |= set(HOSTS)
    hear(network, NEW, HOSTS["a"], ADDRESSES["a"])
    network.run(10)
    assert network.exit_for(IN_P) == "a"


def misdirected_to(network, peer):
    """The host that gets what this peer sends to the controller for an address off the segment."""
    entries = network.switch[Table.MISDIRECTED].items()
    (entry,) = (a for key, a in entries if (key[0], key[2]) == (HOSTS[peer], MACS["controller"]))
    return next(name for name in HOSTS if (MACS[name],) == entry.arguments)


def test_misdirected_traffic_goes_to_a_live_router_that_has_this_peer():
    second = SECOND_ROUTER + 'peers = ["b"]'
    network = Network("ab", extra=second)
    for router in "edge", "edge2":
        network.announce(router, Q)
    network.run(0.25)
    assert [misdirected_to(network, peer) for peer in "ab"] == ["edge", "edge"]
    network.close("edge")
    network.run(0.25)
    assert [misdirected_to(network, peer) for peer in "ab"] == ["edge", "edge2"]


def test_no_sender_is_reported_from_the_link_between_two_switches():
    ports = {port for (port,) in Network(twins=True).switch[Table.LEARNING]}
    assert ports == set(range(1, 33)) - {LINK_PORT}


@pytest.mark.parametrize("port", [True, False])
def test_a_new_mac_is_never_followed_to_another_port(port):
    network = pinned(port)
    network.replace("a", port=20)
    for _ in range(3):
        network.run(3)
        network.replace("a", port=20)
    assert all(20 not in hop.arguments for hop in network.switch[Table.NEXT_HOP].values())
    assert not network.tagged(IN_P)


def test_a_next_hop_that_answers_with_a_wrong_mac_is_not_also_found_dead():
    network = pinned(via="x")
    network.replace("x")
    network.run(30)
    assert not network.said("does not answer ARP")
    assert network.said("next hop 10.0.0.21: it answers from")
    assert network.said("it gets only the traffic that has no other way")
    network.unplugged.add("x")
    network.run(5)
    assert network.route_for(IN_Q) is None
