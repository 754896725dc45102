"""`fwd` and `ifwd` on simulated switches, in any network and any order of delivery."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from supercharger.model.addresses import BROADCAST
from supercharger.planning import topology
from supercharger.planning.reactive import Application
from supercharger_lab.reactive.applications import ARP, FLOOD, FORWARDERS, IPV4, PacketIn, Rule
from supercharger_lab.reactive.controller import Record
from supercharger_lab.reactive.results import Measured, Result
from supercharger_lab.reactive.wiring import HOST_PORT, Wiring

SOURCE, SINK = 0x02_00_00_00_00_01, 0x02_00_00_00_00_02


def frame(source, destination, ether_type):
    return destination.to_bytes(6) + source.to_bytes(6) + ether_type.to_bytes(2)


class Simulation:
    def __init__(self, application, network, random):
        self.wiring, self.random = Wiring(network), random
        self.forwarder = FORWARDERS[application](self.wiring)
        self.far_end = dict(self.wiring.links) | {b: a for a, b in self.wiring.links}
        self.home = dict(zip((SOURCE, SINK), network.farthest, strict=True))
        self.under_way, self.records, self.rules = [], [], []

    def deliver(self, source, destination, ether_type):
        """Run until the frame is at the other host. Copies of a flood may be left under way."""
        sent = frame(source, destination, ether_type)
        self.under_way.append(PacketIn(self.home[source], HOST_PORT, sent))
        while (self.home[SOURCE + SINK - source], sent) not in self.step():
            pass

    def step(self):
        packet = self.under_way.pop(self.random.randrange(len(self.under_way)))
        arrived = []
        for switch, port in self.exits(packet):
            if port == HOST_PORT:
                arrived.append((switch, packet.frame))
            else:
                self.under_way.append(PacketIn(*self.far_end[switch, port], packet.frame))
        return arrived

    def exits(self, packet):
        key = packet.switch, packet.source, packet.destination
        for rule in self.rules:
            if rule[:3] == key and rule.ether_type in (None, packet.ether_type):
                return [(rule.switch, rule.port)]
        exits, kinds = [], ["packet_in"]
        for answer in self.forwarder.packet_in(packet):
            if isinstance(answer, Rule):
                self.rules.append(answer)
                kinds += ["write", "write_reply"]
                continue
            kinds.append("packet_out")
            ports = self.wiring.ports(answer.switch) if answer.port == FLOOD else [answer.port]
            exits += [(answer.switch, port) for port in ports if port != answer.arrived_on]
        self.records += [Record(kind, 0, "") for kind in kinds]
        return exits


@st.composite
def networks(draw):
    size = draw(st.integers(2, 12))
    tree = [(draw(st.integers(0, node - 1)), node) for node in range(1, size)]
    node = st.integers(0, size - 1)
    more = [(a, b) for a, b in draw(st.lists(st.tuples(node, node), max_size=15)) if a != b]
    return topology.build("random", map(str, range(size)), tree + more)


@pytest.mark.parametrize("application", Application)
@settings(max_examples=60)
@given(networks(), st.randoms(use_true_random=False))
def test_a_flow_is_set_up_within_the_models_bounds(application, network, random):
    simulation = Simulation(application, network, random)
    exchange = (SOURCE, SINK, IPV4), (SINK, SOURCE, IPV4)
    for packet in ((SOURCE, BROADCAST, ARP), (SINK, SOURCE, ARP), *exchange):
        simulation.deliver(*packet)
    while simulation.under_way:
        simulation.step()
    records, simulation.records = simulation.records, []
    for packet in exchange:
        simulation.deliver(*packet)

    measured = Measured(records, len(simulation.records), [len(simulation.rules)])
    assert Result("embedded", network, {application: measured}).departures(application) == []


def test_counts_outside_the_model_are_named():
    measured = Measured([Record("packet_in", 0, "")] * 8, later_messages=2, rules=[2, 2, 2])
    result = Result("embedded", topology.line(3), {Application.IFWD: measured})
    departures = result.departures(Application.IFWD)
    assert "ifwd: packet in: measured 8, and the model has 6 to 7" in departures
    assert "ifwd: messages for later packets: measured 2, and the model has 0" in departures
    assert result.as_json()["ifwd"]["within_model"] is False
