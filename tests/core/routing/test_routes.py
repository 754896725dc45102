import pytest

from supercharger.model.addresses import parse_prefix
from supercharger.model.events import Cease, EndOfRib, Refresh
from supercharger.model.routes import NO_ADVERTISE, NO_EXPORT, Attributes
from tests.sim.network import ADDRESSES, IN_P, Network, P, Q, many, multihomed


def test_attributes_reach_the_router_unchanged_but_for_next_hop_and_local_preference():
    network = multihomed()
    rest = {"origin": 2, "med": 7, "communities": (5, NO_EXPORT), "other": b"\xe0\x63\x01x"}
    network.announce("a", P, path=[64500, (1, 2)], local_pref=1, **rest)
    route = network.route_for(IN_P)
    assert route == Attributes(route.next_hop, (64500, (1, 2)), local_pref=200, **rest)


def test_a_change_that_the_router_would_not_notice_is_not_sent():
    network = multihomed()
    network.announce("b", P, path=[64501, 1, 2])
    network.announce("a", P)
    assert network.router.updates == 1


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"path": [64500, 64496, 1]}, "own_as"),
        ({"path": [64500, (1, 64496)]}, "own_as"),
        ({"path": []}, "empty_path"),
        ({"via": "192.0.2.1"}, "next_hop_off_segment"),
        ({"via": "10.0.255.255"}, "next_hop_off_segment"),
        ({"via": "10.0.128.0"}, "next_hop_is_ours"),
        ({"via": "edge"}, "next_hop_is_ours"),
        ({"via": "controller"}, "next_hop_is_ours"),
    ],
)
def test_a_bad_route_is_counted_and_withdraws_the_one_before_it(keys, reason):
    network = multihomed()
    network.announce("a", P, **keys)
    assert network.exit_for(IN_P) == "b"
    assert network.engine.neighbours[ADDRESSES["a"]].ignored == {reason: 1}


def test_a_peer_over_max_prefixes_is_shut_out():
    network = multihomed(a="local_pref = 300\nmax_prefixes = 10")
    network.announce("a", *many(9))
    assert network.exit_for(IN_P) == "a"
    network.announce("a", Q)
    assert list(network.router.routes) == [parse_prefix(P)]
    assert network.exit_for(IN_P) == "b"
    assert [reset.subcode for reset in network.resets] == [Cease.TOO_MANY_PREFIXES]


def test_peers_get_the_routers_own_prefixes_with_its_real_address_and_nothing_else():
    network = multihomed()
    network.announce("edge", Q, via="192.0.2.9", med=5, local_pref=300)
    network.announce("edge", "192.0.2.0/24", path=[64999])
    own = Attributes(ADDRESSES["edge"], (64496,), med=5)
    assert network.listeners["a"].routes == {parse_prefix(Q): own}
    network.withdraw("edge", Q)
    assert network.listeners["a"].routes == {}


def test_each_peer_has_its_own_export_filter():
    network = Network(
        "abcd", a='export = "all"', b='export = "none"', c='export = ["198.51.0.0/16"]'
    )
    network.announce("edge", Q)
    network.announce("edge", P, "198.0.0.0/8", path=[64999], med=5)
    told = {name: set(network.listeners[name].routes) for name in "abcd"}
    p, q, wide = map(parse_prefix, (P, Q, "198.0.0.0/8"))
    assert told == {"a": {p, q, wide}, "b": set(), "c": {p}, "d": {q}}
    assert network.listeners["a"].routes[p] == Attributes(ADDRESSES["edge"], (64496, 64999))


@pytest.mark.parametrize(
    "keys", [{"communities": (NO_EXPORT,)}, {"communities": (NO_ADVERTISE,)}, {"via": "10.0.128.0"}]
)
def test_what_must_not_leave_the_as_stays_inside(keys):
    network = Network("a", a='export = "all"')
    network.announce("edge", Q)
    network.announce("edge", Q, **keys)
    assert network.listeners["a"].routes == {}


def test_a_router_that_reconnects_or_asks_gets_the_whole_table_again():
    network = multihomed()
    before = dict(network.router.routes)
    network.close("edge")
    network.connect("edge")
    assert network.router.routes == before
    network.router.routes = {}
    network.event(Refresh(ADDRESSES["edge"]))
    assert network.router.routes == before


def test_the_router_gets_end_of_rib_only_after_every_peers():
    network = Network("ab", start=False)
    network.connect("edge")
    network.connect("a")
    network.connect("b", complete=False)
    assert not network.router.end_of_rib
    network.event(EndOfRib(ADDRESSES["b"]))
    assert network.router.end_of_rib
