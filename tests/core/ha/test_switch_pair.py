"""Each of the two switches in turn loses a link, its connection or its power."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.events import BfdState, LinkState
from tests.sim.network import HOSTS, IN_P, IN_Q, LINK_PORT, Q, multihomed

either = pytest.mark.parametrize("switch", [0, 1])
PORT = HOSTS["a"]


def twins(link_probe_ms=100):
    network = multihomed("abc", twins=True, extra=f"[timers]\nlink_probe_ms = {link_probe_ms}")
    network.run(0.3, step=0.1)
    return network


def lose(network, switch):
    network.engine.switch_lost(switch)
    network.switch = network.switches[1 - switch]


def crossing(network):
    return [
        (n, port) for n, each in enumerate(network.switches) for (port,) in each[Table.DEAD_PORT]
    ]


def flooded(network, entering):
    """The ports that a flood leaves by, with their switches."""
    here, there = (network.switches[n][Table.MULTICAST_GROUP] for n in (entering, 1 - entering))
    copies = [(entering, port) for port in here[1,].arguments if port != LINK_PORT]
    assert LINK_PORT in here[1,].arguments
    return copies + [(1 - entering, port) for port in there[2,].arguments]


@either
def test_a_cut_link_is_crossed_in_one_batch_for_each_switch_and_floods_arrive_once(switch):
    network = twins()
    network.urgent_batches.clear()
    network.cut.add(("a", switch))
    network.run(0.4, step=0.1)
    assert crossing(network) == [(switch, PORT)]
    assert sorted(map(len, network.urgent_batches)) == [1, 2]
    assert network.said(f"switch 127.0.0.1:{9559 + switch}: port {PORT} does not answer")
    for entering in 0, 1:
        copies = flooded(network, entering)
        assert sorted(port for _, port in copies) == [p for p in range(1, 33) if p != LINK_PORT]
        assert (switch, PORT) not in copies
    network.cut.clear()
    network.run(3, step=0.1)
    assert (crossing(network), network.said(f"port {PORT} answers again")) == ([], True)


@either
def test_one_lost_probe_at_a_time_crosses_nothing(switch):
    network = twins()
    for _ in range(5):
        network.cut.add(("a", switch))
        network.run(0.1, step=0.1)
        network.cut.clear()
        network.run(0.1, step=0.1)
    assert not network.said("does not answer")


@pytest.mark.parametrize("link_probe_ms", [100, 250])
def test_each_link_is_probed_every_link_probe_ms_from_no_address(link_probe_ms):
    network = twins(link_probe_ms)
    network.arps.clear()
    network.run(1, step=0.05)
    for switch in 0, 1:
        probes = [arp for _, arp in network.arps if (arp.switch, arp.port) == (switch, PORT)]
        assert len(probes) == pytest.approx(1000 / link_probe_ms, abs=1)
        assert {arp.sender for arp in probes} == {0}


@either
def test_a_reported_loss_of_one_link_is_crossed_at_once_and_never_both_ways(switch):
    network = twins()
    network.engine.link_state(LinkState(switch, PORT, True), network.now)
    network.engine.link_state(LinkState(1 - switch, PORT, True), network.now)
    for up in False, True:
        network.engine.link_state(LinkState(switch, PORT, up), network.now)
    network.engine.link_state(LinkState(1 - switch, PORT, False), network.now)
    network.settle()
    assert crossing(network) == [(switch, PORT)]


@either
@pytest.mark.parametrize("dead", ["all", "one link", "both switches"])
def test_tags_are_made_without_a_switch_only_once_it_is_shown_to_be_dead(switch, dead):
    network = twins()
    network.cut |= {(name, switch) for name in ("a" if dead == "one link" else HOSTS)}
    if dead == "both switches":
        network.unplugged |= set(HOSTS)
    lose(network, switch)
    network.run(1, step=0.1)
    for peer in "bc":
        network.announce(peer, Q)
    assert network.tagged(IN_Q) == (dead == "all")


@either
def test_a_while_after_the_loss_of_a_switch_bfd_is_believed_again(switch):
    network = twins()
    network.cut |= {(name, switch) for name in HOSTS}
    lose(network, switch)
    network.run(5, step=0.1)
    network.engine.switch_lost(switch)
    network.bfd("a", BfdState.DOWN, witnessed=True)
    assert network.route_for(IN_P).as_path[0] == 64501


def test_the_loss_of_a_lone_switch_excuses_no_peer():
    network = multihomed()
    network.engine.switch_lost(0)
    network.bfd("a", BfdState.DOWN, witnessed=True)
    assert network.exit_for(IN_P) == "b"
