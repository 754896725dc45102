"""Whose fault a silence is: the neighbour's, or that of the controller's own link."""

import pytest

from supercharger.model.events import BfdState, EndOfRib, Keepalive, Loss, SessionDown
from tests.sim.network import ADDRESSES, IN_P, IN_Q, P, Q, multihomed

DETECTION_S = 3 * 0.030


def deaf(**keys):
    """The controller's host does not answer the probe that would prove its link."""
    network = multihomed("abc", **keys)
    network.unplugged.add("controller")
    network.freeze_router()
    return network


@pytest.mark.parametrize("proof", ["keepalive", "bfd", "session"])
@pytest.mark.parametrize(("after_s", "blamed"), [(0.05, True), (0.5, False)])
def test_any_packet_proves_our_link_if_it_comes_at_once(proof, after_s, blamed):
    network = deaf()
    network.bfd("a", BfdState.DOWN)
    assert network.exit_for(IN_P) == "a"
    network.now += after_s
    match proof:
        case "keepalive":
            network.event(Keepalive(ADDRESSES["b"]))
        case "bfd":
            network.bfd("b", BfdState.UP)
        case "session":
            network.connect("c")
    assert network.exit_for(IN_P) == ("b" if blamed else "a")
    assert network.said("its own link") != blamed


@pytest.mark.parametrize(("ago_s", "blamed"), [(DETECTION_S, True), (3 * DETECTION_S, False)])
def test_a_proof_counts_only_for_the_same_silence(ago_s, blamed):
    network = deaf()
    network.bfd("a", BfdState.QUIET)
    network.event(Keepalive(ADDRESSES["b"]))
    network.now += ago_s
    network.bfd("a", BfdState.DOWN)
    assert network.exit_for(IN_P) == ("b" if blamed else "a")


def test_a_packet_from_before_the_silence_proves_nothing():
    network = deaf()
    network.event(Keepalive(ADDRESSES["b"]))
    network.fail("a")
    assert network.exit_for(IN_P) == "a"


def test_a_witness_in_the_bfd_process_needs_no_other_proof():
    network = deaf()
    network.bfd("a", BfdState.DOWN, witnessed=True)
    assert network.exit_for(IN_P) == "b"


def test_all_peers_may_fail_at_once_while_the_router_is_heard():
    network = multihomed(router="bfd = {}")
    for state in BfdState.QUIET, BfdState.DOWN:
        for peer in "ab":
            network.bfd(peer, state)
    assert network.route_for(IN_P) is None


def test_a_suspect_that_starts_a_new_session_is_cleared():
    network = deaf()
    network.bfd("a", BfdState.DOWN)
    network.connect("a", complete=False)
    assert (network.exit_for(IN_P), network.resets) == ("a", [])


@pytest.mark.parametrize(("heard_ago_s", "blamed"), [(44, True), (46, False)])
def test_without_a_switch_a_hold_timer_counts_if_another_was_heard_in_half_of_it(
    heard_ago_s, blamed
):
    network = multihomed(a="local_pref = 300\nhold_time_s = 90")
    network.engine.switch_lost(0)
    network.unplugged.add("controller")
    network.run(100, step=50)
    network.announce("b", Q)
    network.run(heard_ago_s, step=2)
    network.close("a", Loss.SILENT)
    network.run(1)
    assert network.route_for(IN_P).as_path[0] == (64501 if blamed else 64500)


def test_without_a_switch_a_suspect_has_only_silence_s_once_our_link_is_back():
    network = multihomed(extra="[timers]\nsilence_s = 4\nrecovery_s = 50")
    network.unplugged.add("controller")
    network.bfd("a", BfdState.DOWN)
    network.run(1)
    network.close("b", Loss.LOCAL)
    network.engine.switch_lost(0)
    network.event(Keepalive(ADDRESSES["edge"]))
    seen = []
    for seconds in 3, 2, 44, 2:
        network.run(seconds, step=1)
        seen.append(network.route_for(IN_P) and network.route_for(IN_P).as_path[0])
    assert seen == [64500, 64501, 64501, None]


def test_a_dead_router_is_found_in_a_fraction_of_a_second_and_a_live_one_is_asked_less():
    network = multihomed(router="bfd = {}")
    network.announce("edge", Q)
    network.bfd("edge", BfdState.DOWN, witnessed=True)

    def probes(seconds):
        network.arps.clear()
        network.run(seconds, step=0.05)
        asking = ADDRESSES["controller"], ADDRESSES["edge"]
        return sum((arp.sender, arp.target) == asking for _, arp in network.arps)

    early, _, late = probes(2), probes(4), probes(2)
    assert 0 < late < early / 3
    network.bfd("edge", BfdState.UP)
    assert probes(2) == 0
    network.unplugged.add("edge")
    network.bfd("edge", BfdState.DOWN, witnessed=True)
    probes(0.1)
    assert network.route_for(IN_Q, "a")
    probes(0.25)
    assert not network.route_for(IN_Q, "a")
    assert network.said("edge is down: BFD is down")


def test_only_a_routers_own_bfd_alarm_keeps_its_prefixes_out_there():
    network = multihomed()
    network.announce("edge", Q)
    for name in "edge", "a":
        network.event(SessionDown(ADDRESSES[name], "it sent Cease: BFD down", Loss.CLOSED))
    network.run(2)
    assert network.route_for(IN_Q, "b")
    assert network.said("a is down")


def test_a_second_end_of_rib_or_one_without_a_session_changes_nothing():
    network = multihomed(extra="[timers]\nhold_down_s = 4")
    network.fail("a")
    network.event(EndOfRib(ADDRESSES["a"]))
    network.close("a")
    network.connect("a")
    network.announce("a", P)
    network.run(3)
    network.event(EndOfRib(ADDRESSES["a"]))
    network.run(1.25)
    assert network.exit_for(IN_P) == "a"


def test_routes_outlast_two_sessions_that_end_before_their_tables_do():
    network = multihomed()
    network.close("a", Loss.LOCAL)
    network.connect("a", complete=False)
    network.announce("a", Q)
    network.close("a", Loss.LOCAL)
    network.connect("a", complete=False)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", "a")
    network.event(EndOfRib(ADDRESSES["a"]))
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", None)
