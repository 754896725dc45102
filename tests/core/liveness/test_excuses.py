"""The end of a session is no failure while the fault may be our own link's."""

import pytest

from supercharger.model.events import BfdState, Keepalive, Loss
from tests.sim.network import ADDRESSES, IN_P, IN_Q, Q, multihomed


def deaf(**keys):
    """Our own host answers no probe, so nothing proves that our link works."""
    network = multihomed(router="bfd = {}", **keys)
    network.run(20, step=5)
    network.unplugged.add("controller")
    return network


@pytest.mark.parametrize("loss", [Loss.CLOSED, Loss.DROPPED, Loss.SILENT])
def test_a_suspect_that_ends_its_session_is_not_yet_blamed(loss):
    network = deaf()
    network.fail("a")

    network.close("a", loss)

    assert network.exit_for(IN_P) == "a"
    network.event(Keepalive(ADDRESSES["b"]))
    assert network.exit_for(IN_P) == "b"


@pytest.mark.parametrize("loss", [Loss.CLOSED, Loss.DROPPED, Loss.SILENT])
def test_while_we_are_cut_off_nobody_is_blamed_for_ending_a_session(loss):
    network = deaf()
    network.fail("b")
    network.run(1)
    assert network.said("nothing reaches the controller")

    network.close("a", loss)
    network.unplugged.clear()
    network.run(2)

    assert network.said("the controller's link is back")
    assert network.exit_for(IN_P) == "a"
    assert not network.said("a is down")


def test_while_we_are_cut_off_not_even_a_witness_gets_a_peer_blamed():
    network = deaf()
    network.fail("b")
    network.run(1)

    network.bfd("a", BfdState.DOWN, witnessed=True)

    assert network.exit_for(IN_P) == "a"
    assert sum("nothing reaches" in text for text in network.notices) == 1


@pytest.mark.parametrize(("after_s", "blamed"), [(2.9, False), (3, True)])
def test_bfd_blames_nobody_for_three_seconds_after_a_switch_is_lost(after_s, blamed):
    network = multihomed(twins=True)
    network.now = 100
    network.engine.tick(network.now)
    network.engine.switch_lost(1)

    network.now += after_s
    network.bfd("a", BfdState.DOWN, witnessed=True)

    assert network.said("a is down: BFD is down") == blamed


@pytest.mark.parametrize("vanishes", [False, True])
def test_another_peers_route_by_a_dead_peer_goes_at_once_and_by_a_closed_one_stays(vanishes):
    network = multihomed("abc")
    network.announce("b", Q, via="a")
    network.announce("c", Q)

    network.fail("a") if vanishes else network.close("a")

    assert network.exit_for(IN_Q) == ("c" if vanishes else "a")
