"""A switch's word that a port has lost its link is acted on without waiting for BFD."""

from supercharger.core.dataplane.entries import Action, Table
from supercharger.model.events import LinkState
from tests.sim.network import HOSTS, IN_P, LINK_PORT, Network, P, multihomed


def report(network, name, *states, switch=0):
    for up in states:
        network.engine.link_state(LinkState(switch, HOSTS[name], up), network.now)
        network.settle()


def test_traffic_leaves_a_peer_whose_link_is_lost():
    network = multihomed()
    network.freeze_router()
    report(network, "a", True, False)
    assert network.exit_for(IN_P) == "b"
    assert network.said("a is down: port 11 has lost its link")


def test_a_link_that_returns_brings_no_traffic_back_by_itself():
    network = multihomed()
    network.freeze_router()
    report(network, "a", True, False, True)
    assert network.exit_for(IN_P) == "b"


def test_no_peer_is_blamed_for_a_port_that_was_never_up_or_is_not_known():
    network = multihomed()
    network.freeze_router()
    report(network, "a", False, True, None, False)
    report(network, "controller", True, False)
    assert network.exit_for(IN_P) == "a"
    assert not network.resets


def test_with_two_switches_both_links_must_be_lost():
    network = multihomed(twins=True)
    network.freeze_router()
    report(network, "a", True, switch=1)
    report(network, "a", True, False)
    assert network.exit_for(IN_P) == "a"
    report(network, "a", False, switch=1)
    assert network.exit_for(IN_P) == "b"


def test_one_lost_link_of_two_is_crossed_at_once_and_until_it_answers_again():
    network = multihomed(twins=True)
    crossing = [{(HOSTS["a"],): Action("cross", (LINK_PORT,))}, {}]
    network.cut.add(("a", 0))
    report(network, "a", True, False)
    assert [switch[Table.DEAD_PORT] for switch in network.switches] == crossing
    for _ in range(150):
        network.run(0.02, step=0.02)
        assert [switch[Table.DEAD_PORT] for switch in network.switches] == crossing
    network.cut.clear()
    network.run(2.2, step=0.02)
    assert not any(switch[Table.DEAD_PORT] for switch in network.switches)


def test_nothing_is_sent_across_to_a_dead_port_or_for_the_link_between_the_switches():
    network = multihomed(twins=True)
    network.cut.add(("a", 1))
    network.run(0.1, step=0.02)
    report(network, "a", True, False)
    for up in True, False:
        network.engine.link_state(LinkState(0, LINK_PORT, up), network.now)
    network.settle()
    assert network.switches[0][Table.DEAD_PORT] == {}


def test_a_third_party_next_hop_returns_only_after_a_hold_down():
    network = Network("ab")
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(30)
    assert network.exit_for(IN_P) == "x"
    network.freeze_router()

    report(network, "x", True, False, True)
    network.run(5)
    assert network.exit_for(IN_P) == "b"
    network.run(10)
    assert network.exit_for(IN_P) == "x"
