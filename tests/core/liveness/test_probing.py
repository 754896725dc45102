"""ARP probes through a switch that takes its time, and the limits on what a port can cause."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.l2.rate_limit import ArpLimit
from supercharger.model.addresses import BROADCAST, parse_address
from supercharger.model.events import ArpSeen, BfdState
from tests.sim.network import ADDRESSES, HOSTS, IN_P, IN_Q, MACS, Network, P, Q, multihomed


def via_x(timers="", **keys):
    """P goes by the third party x, or else by b."""
    network = Network("ab", extra=f"[timers]\n{timers}", **keys)
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(2, step=0.05)
    network.freeze_router()
    assert network.exit_for(IN_P) == "x"
    network.arps.clear()
    return network


def probes_of(network, name):
    return [(at, arp) for at, arp in network.arps if arp.target == ADDRESSES[name]]


def seconds_until(network, exit_, most_s, step=0.05):
    start = network.now
    while network.exit_for(IN_P) != exit_:
        assert network.now - start < most_s
        network.run(step, step)
    return network.now - start


@pytest.mark.parametrize(("interval_s", "multiplier"), [(0.2, 2), (0.2, 6), (1, 3)])
def test_a_silent_next_hop_is_left_after_the_configured_probes(interval_s, multiplier):
    network = via_x(f"arp_probe_ms = {interval_s * 1000:.0f}\narp_probe_multiplier = {multiplier}")
    network.unplugged.add("x")
    took_s = seconds_until(network, "b", (multiplier + 1) * (interval_s + 0.05) + 0.1)
    assert took_s >= multiplier * interval_s
    assert len(probes_of(network, "x")) == multiplier + 1
    assert network.said("next hop 10.0.0.21 does not answer ARP")


def test_a_next_hop_that_misses_fewer_probes_in_a_row_stays():
    network = via_x("arp_probe_multiplier = 3")
    for _ in range(4):
        network.unplugged.add("x")
        network.run(1)
        network.unplugged.clear()
        network.run(0.5)
        assert network.exit_for(IN_P) == "x"


def test_a_live_next_hop_is_asked_alone_and_a_dead_one_by_broadcast_and_less_often():
    network = via_x()
    network.run(10)
    live = [arp for _, arp in probes_of(network, "x")]
    assert len(live) == 20
    asking = MACS["controller"], ADDRESSES["controller"]
    assert {arp[:5] for arp in live} == {(*asking, ADDRESSES["x"], MACS["x"], HOSTS["x"])}
    network.unplugged.add("x")
    network.run(3)
    network.arps.clear()
    network.run(10)
    dead = [arp for _, arp in probes_of(network, "x")]
    assert 0 < len(dead) <= len(live) / 2
    assert {(arp.to_mac, arp.port) for arp in dead} == {(BROADCAST, None)}


def test_the_controllers_own_host_is_asked_from_no_address():
    """A host ignores a request from its own address."""
    network = via_x()
    network.run(2)
    probes = [arp for _, arp in probes_of(network, "controller")]
    assert {arp.sender for arp in probes} == {0}
    assert MACS["controller"] not in {arp.sender_mac for arp in probes}


def test_a_peer_with_a_session_is_not_probed():
    network = via_x()
    network.run(5)
    assert not probes_of(network, "a")
    assert not probes_of(network, "b")


def test_a_relapse_starts_a_next_hops_hold_down_again():
    network = via_x("hold_down_s = 8")
    for answering_s in 0, 6:
        network.unplugged.clear()
        network.run(answering_s)
        network.unplugged.add("x")
        network.run(3)
        assert network.exit_for(IN_P) == "b"
    network.unplugged.clear()
    assert seconds_until(network, "x", 11, step=0.25) >= 8
    assert network.said("next hop 10.0.0.21 answers again")


def test_probes_that_could_not_be_sent_are_not_counted():
    network = via_x()
    network.unplugged.add("x")
    network.run(1.25)
    network.engine.switch_lost(0)
    network.run(5)
    network.connect_switch()
    network.run(1)
    assert network.exit_for(IN_P) == "x"
    network.run(1)
    assert network.exit_for(IN_P) == "b"


class Markers:
    """Makes the engine wait for each switch's marker, as it does on real switches."""

    def __init__(self, network):
        self.network, self.segment = network, network.engine.segment
        self.segment.rounds.switches.update(range(len(network.switches)))

    def run(self, seconds, *intact):
        """One entry for each switch. With None, its marker does not come back."""
        for _ in range(int(seconds * 4)):
            self.network.run(0.25)
            for switch, whole in enumerate(intact):
                if whole is not None:
                    self.segment.marker_back(switch, whole, self.network.now)
            self.network.settle()


@pytest.mark.parametrize(
    "trouble", [(None,), (False,), (True, None), (None, True), (False, True), (True, False)]
)
def test_a_round_counts_only_if_every_switch_has_returned_its_marker_without_loss(trouble):
    network = via_x(twins=len(trouble) == 2)
    markers = Markers(network)
    network.unplugged.add("x")
    markers.run(5, *trouble)
    assert network.exit_for(IN_P) == "x"
    markers.run(4, *[True] * len(trouble))
    assert network.exit_for(IN_P) == "b"


def test_no_probe_is_added_to_those_that_a_slow_switch_has_queued():
    network = via_x()
    Markers(network).run(5, None)
    assert len(probes_of(network, "x")) == 1


def test_each_marker_lets_more_probes_out_until_all_next_hops_are_asked():
    network = Network("a")
    network.close("edge")
    markers = Markers(network)
    hops = [f"10.0.1.{n}" for n in range(1, 101)]
    for n, hop in enumerate(hops):
        network.announce("a", f"20.0.{n}.0/24", via=hop, settle=False)
    network.arps.clear()
    network.run(0.25)
    assert 0 < len(network.arps) < 50
    for _ in range(20):
        markers.segment.marker_back(0, True, network.now)
        network.settle()
    asked = [arp.target for _, arp in network.arps if arp.target != ADDRESSES["controller"]]
    assert sorted(asked) == list(map(parse_address, hops))


@pytest.mark.parametrize("twins", [False, True])
def test_an_awaited_answer_gets_past_a_used_up_allowance(twins):
    network = via_x(twins=twins)
    engine = network.engine
    limit = ArpLimit(engine.adjacencies, engine.outbox, engine.segment.awaits)
    name = "a" if twins else "x"
    seen = ArpSeen(ADDRESSES[name], MACS[name], HOSTS[name])
    assert sum(limit.admits(seen, network.now) for _ in range(2000)) < 2000
    network.unplugged.add(name)
    now = network.now
    network.run(0.75)
    assert network.said(f"port {HOSTS[name]} sends over")
    answer = seen._replace(to_mac=probes_of(network, name)[-1][1].sender_mac)
    assert not limit.admits(answer._replace(mac=MACS["y"]), now)
    assert limit.admits(answer, now)
    network.engine.arp(answer, now)
    assert not limit.admits(answer, now)


def test_a_port_with_endless_unknown_senders_stops_reporting_them_for_a_while():
    network = Network()
    learning, ports = network.engine.site.arp.learning, set(network.switch[Table.LEARNING])
    for _ in range(5):
        assert all(learning.admits(20, network.now) for _ in range(100))
        network.run(1)
    assert set(network.switch[Table.LEARNING]) == ports
    admitted = [learning.admits(20, network.now) for _ in range(1000)]
    assert learning.admits(21, network.now)
    network.run(1)
    assert admitted == sorted(admitted, reverse=True)
    assert network.said(f"port 20 sends over {sum(admitted)} frames a second")
    assert set(network.switch[Table.LEARNING]) == ports - {(20,)}
    network.run(10)
    assert set(network.switch[Table.LEARNING]) == ports
    assert {action.name for action in network.switch[Table.LEARNING].values()} == {"learn"}


def test_a_router_whose_bfd_is_down_and_who_cannot_be_asked_is_given_up_in_the_end():
    network = multihomed()
    network.announce("edge", Q)
    network.engine.switch_lost(0)
    network.bfd("edge", BfdState.DOWN, witnessed=True)
    network.run(2)
    assert network.route_for(IN_Q, "a")
    network.run(8)
    assert not network.route_for(IN_Q, "a")


def test_the_first_releases_pipeline_gets_no_entry_that_it_has_no_table_for():
    network = Network(twins=True)
    tables = Table.LEARNING, Table.SOURCE, Table.MISDIRECTED
    network.run(0.25)
    before = {table: dict(entries) for table, entries in network.switch.items()}
    assert all(before[table] for table in tables)
    for switch, old in (0, True), (1, True), (0, False), (1, True):
        network.engine.pipeline_found(switch, old)
        network.settle()
        assert not any(network.switch[table] for table in tables)
        assert "link_local" not in {action.name for action in network.switch[Table.BRIDGE].values()}
    assert sum("earlier release's pipeline" in notice for notice in network.notices) == 2
    network.engine.pipeline_found(1, False)
    network.settle()
    assert network.switch == before


@pytest.mark.parametrize("how", ["fail", "withdraw"])
def test_a_next_hop_that_has_lost_its_routes_is_no_longer_probed(how):
    network = via_x("tag_grace_s = 2")
    network.fail("a") if how == "fail" else network.withdraw("a", P)
    network.run(5)
    network.arps.clear()
    network.run(5)
    assert not probes_of(network, "x")


def test_after_a_late_marker_an_answer_still_has_time_to_come():
    network = via_x("arp_probe_ms = 2000")
    markers = Markers(network)
    markers.run(10, None)
    markers.run(0.75, True)
    assert len(probes_of(network, "x")) == 1
    markers.run(1, True)
    assert len(probes_of(network, "x")) == 2


def test_our_own_probes_teach_us_no_station():
    network = via_x(twins=True)
    network.run(1)
    senders = {arp.sender_mac for _, arp in network.arps if arp.sender == 0}
    network.writes.clear()
    for mac in senders:
        network.engine.arp(ArpSeen(0, mac, 20), network.now)
    network.settle()
    assert (len(senders), network.writes) == (3, [])
