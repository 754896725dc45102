"""The engine waits for facts, and no wait outlasts what the router alone would need."""

import pytest

from supercharger.model.addresses import parse_prefix
from supercharger.model.events import BfdState, EndOfRib, Keepalive, Loss, SessionUp
from tests.sim.fabric import Fabric, address, participant
from tests.sim.network import ADDRESSES, IN_P, IN_Q, Network, P, Q, many, multihomed

R, IN_R = "192.0.2.0/24", "192.0.2.7"


def returns(network, name, **offer):
    network.event(SessionUp(ADDRESSES[name], ADDRESSES[name], 120, True, **offer))


def restarting():
    network = Network("ab", start=False)
    network.connect("edge")
    network.connect("b")
    network.connect("a", restart_time_s=120)
    network.announce("a", P, *many(200))
    network.announce("b", P)
    network.close("a", Loss.DROPPED)
    network.run(2)
    return network


def test_a_pause_is_not_the_end_of_a_table_that_will_have_end_of_rib():
    network = restarting()
    returns(network, "a")
    network.announce("a", *many(10))
    network.run(300, step=1)
    assert len(network.router.routes) == 201
    network.event(EndOfRib(ADDRESSES["a"]))
    assert len(network.router.routes) == 11


def test_stale_routes_go_in_the_end_if_end_of_rib_never_comes():
    network = restarting()
    returns(network, "a")
    network.run(365, step=1)
    assert network.router.routes.keys() == {parse_prefix(P)}


def test_a_peer_that_returns_without_its_forwarding_state_loses_its_stale_routes_at_once():
    network = restarting()
    network.freeze_router()
    returns(network, "a", kept_forwarding=False)
    assert network.exit_for(IN_P) == "b"
    assert network.router.routes.keys() == {parse_prefix(P)}


def test_the_forwarding_bit_says_nothing_if_it_was_we_who_restarted():
    network = multihomed()
    network.close("a", Loss.LOCAL)
    returns(network, "a", kept_forwarding=False)
    assert network.exit_for(IN_P) == "a"


def restarted_without_c():
    """The router keeps its routes. a and b have sent their tables again."""
    network = Network("abc")
    network.announce("a", P)
    network.announce("c", R)
    network.start_controller(sessions=False)
    network.event(SessionUp(ADDRESSES["edge"]))
    network.router.end_of_rib = False
    for name in "ab":
        network.connect(name, complete=False)
    network.announce("a", P)
    for name in "a", "b", "edge":
        network.event(EndOfRib(ADDRESSES[name]))
    return network


def test_after_a_restart_a_missing_peer_holds_back_only_end_of_rib():
    network = restarted_without_c()
    network.withdraw("a", P)
    network.announce("b", Q)
    network.run(11)
    assert [network.exit_for(each) for each in (IN_P, IN_Q, IN_R)] == [None, "b", "c"]
    assert not network.router.end_of_rib


def test_after_a_restart_a_peer_that_does_not_answer_arp_is_not_waited_for():
    network = multihomed()
    network.start_controller(sessions=False)
    network.unplugged.add("b")
    for name in "edge", "a":
        network.connect(name)
    network.run(3)
    assert network.router.end_of_rib


def test_after_a_restart_a_paused_table_holds_no_news_back_and_loses_no_route():
    network = restarted_without_c()
    returns(network, "c")
    network.announce("b", Q, R)
    network.withdraw("b", R)
    network.run(11)
    assert (network.exit_for(IN_Q), network.exit_for(IN_R)) == ("b", "c")


def test_after_a_restart_a_missing_participant_holds_back_only_end_of_rib():
    fabric = Fabric(participant("a", 1), participant("b", 2), participant("c", 3))
    fabric.announce(2, P)
    fabric.announce(3, R)
    fabric.start_controller(sessions=False)
    fabric.event(SessionUp(address(1)))
    fabric.event(EndOfRib(address(1)))
    fabric.listeners[1].end_of_rib = False
    fabric.connect(2)
    fabric.announce(2, P, Q)
    fabric.withdraw(2, P)
    fabric.run(12)
    assert [fabric.exit_for(1, each) for each in (IN_P, IN_Q, IN_R)] == [None, 2, 3]
    fabric.run(100, step=1)
    assert not fabric.listeners[1].end_of_rib
    fabric.run(10, step=1)
    assert fabric.listeners[1].end_of_rib


def without_the_switch(network):
    network.engine.switch_lost(0)
    network.unplugged.add("controller")


@pytest.mark.parametrize("noticed_late", [False, True])
def test_with_the_switch_out_of_reach_the_router_still_hears_of_a_dead_peer(noticed_late):
    network = multihomed()
    network.bfd("b", BfdState.ADMIN_DOWN)
    network.unplugged.add("controller")
    if not noticed_late:
        without_the_switch(network)
    network.fail("a")
    network.run(0.1, step=0.05)
    if noticed_late:
        network.run(5)
        without_the_switch(network)
        network.run(0.1, step=0.05)
    assert network.exit_for(IN_P) == "b"


def test_with_the_switch_out_of_reach_another_peers_keepalive_proves_an_expired_hold_timer():
    network = multihomed()
    for name in "ab":
        network.bfd(name, BfdState.ADMIN_DOWN)
    without_the_switch(network)
    network.run(70, step=1)
    network.event(Keepalive(ADDRESSES["b"]))
    network.run(20, step=1)
    network.close("a", Loss.SILENT)
    network.run(0.1, step=0.05)
    assert network.exit_for(IN_P) == "b"


def test_with_the_switch_out_of_reach_silence_all_round_is_still_our_own_fault():
    network = multihomed("abc")
    without_the_switch(network)
    for state in BfdState.QUIET, BfdState.DOWN:
        for name in "abc":
            network.bfd(name, state)
            network.run(0.01, step=0.01)
    network.run(60)
    assert network.exit_for(IN_P) == "a"

    # Our link works again, and no probe can tell whether a does.
    network.event(Keepalive(ADDRESSES["edge"]))
    network.connect("b")
    network.announce("b", P)
    network.run(11)
    assert network.exit_for(IN_P) == "b"


def with_own_prefix():
    network = multihomed(router="bfd = {}")
    network.announce("edge", Q)
    network.run(1)
    return network


def test_a_bfd_blip_with_the_router_ends_no_session_and_withdraws_nothing():
    network = with_own_prefix()
    network.bfd("edge", BfdState.DOWN, witnessed=True)
    network.run(2, step=0.05)
    network.bfd("edge", BfdState.UP)
    network.run(200, step=1)
    assert not network.resets
    assert network.listeners["a"].updates == 1


def test_our_prefixes_stay_while_a_live_router_comes_back_from_its_own_bfd_alarm():
    network = with_own_prefix()
    network.bfd("edge", BfdState.DOWN)
    network.close("edge")
    network.run(3, step=0.05)
    network.connect("edge", complete=False)
    network.announce("edge", Q)
    network.event(EndOfRib(ADDRESSES["edge"]))
    network.run(200, step=1)
    assert network.listeners["a"].routes.keys() == {parse_prefix(Q)}
    assert not network.said("edge is down")


def test_a_router_that_ends_its_session_for_good_loses_its_prefixes():
    network = with_own_prefix()
    network.close("edge")
    assert not network.listeners["a"].routes


def test_a_router_that_dies_while_its_bfd_is_down_is_found_out():
    network = with_own_prefix()
    network.bfd("edge", BfdState.DOWN, witnessed=True)
    network.run(30, step=0.05)
    network.unplugged.add("edge")
    network.run(3, step=0.05)
    assert not network.listeners["a"].routes


def test_the_return_of_our_own_link_does_not_reset_the_router():
    network = with_own_prefix()
    for state in BfdState.QUIET, BfdState.DOWN:
        for name in "edge", "a", "b":
            network.bfd(name, state)
    network.run(1)
    assert ADDRESSES["edge"] not in {reset.neighbour for reset in network.resets}


@pytest.mark.parametrize("still_named", [False, True])
def test_a_peer_can_be_drained_although_a_route_server_has_named_it(still_named):
    network = multihomed("abc")
    network.announce("c", Q, via="a")
    if not still_named:
        network.withdraw("c", Q)
    network.freeze_router()
    network.drain("a")
    assert network.exit_for(IN_P) == "b"


def test_a_route_server_that_once_named_a_peer_does_not_keep_it_alive():
    network = multihomed("abc")
    network.announce("c", Q, via="a")
    network.withdraw("c", Q)
    network.freeze_router()
    network.close("a")
    assert network.exit_for(IN_P) == "b"
