"""The well-known communities. What to expect is from FRR's bgpd/bgp_route.c."""

import pytest

from supercharger.core.reload import drain_peer
from supercharger.model.addresses import parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import Attributes
from tests.sim.fabric import Fabric, address, participant
from tests.sim.network import ASNS, IN_P, Network, P, Q, multihomed

GRACEFUL_SHUTDOWN, ACCEPT_OWN, LLGR_STALE, NO_LLGR, BLACKHOLE = (
    0xFFFF_0000 + number for number in (0, 1, 6, 7, 666)
)
NO_EXPORT, NO_ADVERTISE, NO_EXPORT_SUBCONFED, NOPEER = range(0xFFFF_FF01, 0xFFFF_FF05)
NO_SAY_IN_THE_CHOICE = ACCEPT_OWN, NO_LLGR, NO_EXPORT, NO_ADVERTISE, NO_EXPORT_SUBCONFED, NOPEER


@pytest.mark.parametrize("community", [GRACEFUL_SHUTDOWN, LLGR_STALE])
def test_traffic_leaves_a_marked_route_whatever_its_peers_local_pref(community):
    network = multihomed(a="local_pref = 300", b="local_pref = 1")
    network.announce("b", P, path=[64501, 1, 2, 3])
    network.announce("a", P, communities=(7, community))
    assert network.exit_for(IN_P) == "b"
    network.announce("a", P)
    assert network.exit_for(IN_P) == "a"


@pytest.mark.parametrize("community", [GRACEFUL_SHUTDOWN, LLGR_STALE])
def test_a_marked_route_is_still_the_backup_and_the_last_resort(community):
    network = multihomed()
    network.announce("a", P, communities=(community,))
    network.freeze_router()
    network.fail("b")
    assert network.exit_for(IN_P) == "a"
    network.thaw_router()
    assert network.exit_for(IN_P) == "a"


def test_graceful_shutdown_reaches_the_router_as_local_pref_0_and_outlasts_a_drain():
    network = Network("a")
    network.announce("a", P, communities=(GRACEFUL_SHUTDOWN,))
    for draining in True, False:
        drain_peer(network.engine, "a", draining, network.now)
        network.run(60)
        route = network.route_for(IN_P)
        assert (route.local_pref, route.communities) == (0, (GRACEFUL_SHUTDOWN,))


def test_within_our_as_graceful_shutdown_is_left_to_the_senders_local_pref(monkeypatch):
    monkeypatch.setitem(ASNS, "a", 64496)
    network = Network("a", a="")
    network.announce("a", P, path=[1], local_pref=50, communities=(GRACEFUL_SHUTDOWN,))
    assert network.route_for(IN_P).local_pref == 50


def test_a_stale_route_ranks_below_one_that_is_shutting_down_and_stale_ones_rank_as_usual():
    network = multihomed()
    network.announce("a", P, communities=(LLGR_STALE,), med=1)
    network.announce("b", P, communities=(GRACEFUL_SHUTDOWN,), med=1)
    assert network.exit_for(IN_P) == "b"
    network.announce("b", P, communities=(LLGR_STALE,))
    assert network.exit_for(IN_P) == "a"


@pytest.mark.parametrize("community", NO_SAY_IN_THE_CHOICE)
def test_the_others_reach_the_routers_fib_as_they_are(community):
    network = multihomed()
    network.announce("a", P, communities=(community,))
    assert network.exit_for(IN_P) == "a"
    assert network.route_for(IN_P).communities == (community,)


@pytest.mark.parametrize("given", [(BLACKHOLE,), (BLACKHOLE, NO_EXPORT)])
def test_a_peers_blackhole_gets_no_export(given):
    network = multihomed()
    for prefix in P, Q:
        network.announce("a", prefix, communities=given)
    network.withdraw("a", Q)
    assert network.exit_for(IN_P) == "a"
    assert network.route_for(IN_P).communities == (BLACKHOLE, NO_EXPORT)
    network.withdraw("a", P)
    assert network.exit_for(IN_P) == "b"


@pytest.mark.parametrize(
    ("community", "hearers"),
    [(NO_ADVERTISE, ""), (NO_EXPORT, "a"), (NO_EXPORT_SUBCONFED, "a")]
    + [(each, "ab") for each in (BLACKHOLE, NOPEER, GRACEFUL_SHUTDOWN, LLGR_STALE, NO_LLGR)],
)
def test_who_hears_a_marked_route_of_the_routers(community, hearers, monkeypatch):
    monkeypatch.setitem(ASNS, "a", 64496)
    network = Network("ab")
    network.announce("edge", Q, communities=(community,))
    for name in "ab":
        heard = [route.communities for route in network.listeners[name].routes.values()]
        assert heard == [(community,)] * (name in hearers)


def exchange():
    fabric = Fabric(participant("a", 1), participant("b", 2), participant("c", 3))
    fabric.announce(3, P, path=(1, 2, 3))
    return fabric


def heard_from(fabric):
    route = fabric.listeners[1].routes[parse_prefix(P)]
    return {64501: "b", 64502: "c"}[route.as_path[0]], route.communities


@pytest.mark.parametrize(
    ("community", "expected"),
    [(GRACEFUL_SHUTDOWN, ("c", ())), (LLGR_STALE, ("c", ()))]
    + [(BLACKHOLE, ("b", (BLACKHOLE, NO_EXPORT)))]
    + [(each, ("b", (each,))) for each in NO_SAY_IN_THE_CHOICE],
)
def test_a_route_server_chooses_likewise_and_leaves_the_rest_to_its_clients(community, expected):
    fabric = exchange()
    fabric.announce(2, P, communities=(community,))
    assert heard_from(fabric) == expected


def test_an_empty_path_does_not_win_at_an_exchange():
    fabric = exchange()
    fabric.event(Update(address(2), Attributes(address(2), ()), [parse_prefix(P)]))
    assert heard_from(fabric) == ("c", ())
