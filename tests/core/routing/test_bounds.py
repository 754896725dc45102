"""Routes at the edges of what is accepted and exported, and the limits on next hops."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.routing import next_hops
from supercharger.core.routing.policy import sanity
from supercharger.model.addresses import first_address, parse_prefix
from supercharger.model.events import EndOfRib, Refresh, Update
from supercharger.model.routes import GRACEFUL_SHUTDOWN, Attributes
from tests.sim.network import ADDRESSES, IN_P, IN_Q, Network, P, Q, many, multihomed


def ignored(network, name):
    return network.engine.neighbours[ADDRESSES[name]].ignored


@pytest.mark.parametrize(
    ("next_hop", "accepted"),
    [
        ("10.0.0.0", False),
        ("10.0.0.4", True),
        ("10.0.127.255", True),
        ("10.0.135.255", False),
        ("10.0.136.0", True),
        ("10.0.255.254", True),
        ("10.1.0.0", False),
    ],
)
def test_a_next_hop_must_be_a_host_of_the_subnet_outside_the_pool(next_hop, accepted):
    network = Network("a", start=False)
    network.connect("a")
    for _ in range(2):
        network.announce("a", P, Q, via=next_hop)
    assert sum(ignored(network, "a").values()) == (0 if accepted else 4)


def test_each_peers_rejected_routes_are_logged_with_the_cause():
    network = Network("ab")
    network.notices.clear()
    for _ in range(2):
        network.announce("a", P, Q, path=[64500, 64496])
        network.announce("b", Q, path=[64501, 64496])
        network.announce("a", Q, via="192.0.2.1")
    assert network.notices == [
        f"a: rejected {P} via 10.0.0.11, path 64500 64496: our own AS is in its path",
        f"b: rejected {Q} via 10.0.0.12, path 64501 64496: our own AS is in its path",
        f"a: rejected {Q} via 192.0.2.1, path 64500 64510: its next hop is not on the segment",
    ]


def test_a_peer_has_a_limited_number_of_third_parties_at_a_time(monkeypatch):
    monkeypatch.setattr(sanity, "MAX_THIRD_PARTIES_PER_PEER", 3)
    network = Network("ab")
    network.close("edge")
    prefixes = many(6)
    for n, prefix in enumerate(prefixes[:4]):
        network.announce("a", prefix, via=f"10.0.1.{n}")
    assert ignored(network, "a") == {"too_many_next_hops": 1}
    network.announce("a", prefixes[4], path=[64500, 7], via="10.0.1.0")
    network.announce("b", prefixes[5], via="10.0.1.5")
    network.withdraw("a", prefixes[1])
    network.announce("a", prefixes[3], via="10.0.1.3")
    assert ignored(network, "a") + ignored(network, "b") == {"too_many_next_hops": 1}


def test_without_a_number_for_a_next_hop_its_prefixes_lose_only_their_protection(monkeypatch):
    monkeypatch.setattr(next_hops, "MAX_NEXT_HOPS", 3)
    network = multihomed("ab", extra="[timers]\ntag_grace_s = 5")
    network.announce("a", Q, via="x")
    network.announce("b", Q, via="y")
    network.run(1)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("x", False)
    assert len(network.switch[Table.NEXT_HOP]) == 2
    network.withdraw("b", P)
    network.run(70, step=5)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("x", True)


def test_with_groups_of_one_no_prefix_gets_a_tag():
    network = multihomed(controller="backup_group_size = 1")
    network.announce("b", "0.0.0.0/0")
    network.announce("a", Q)
    network.run(3)
    assert {network.route_for(address).next_hop for address in (IN_P, IN_Q)} == {ADDRESSES["a"]}


@pytest.mark.parametrize("name", ["a", "edge"])
def test_an_update_that_only_withdraws_may_carry_attributes(name):
    network = Network("ab")
    network.announce(name, P)
    attributes = Attributes(ADDRESSES["x"], (64500, 64496))
    network.event(Update(ADDRESSES[name], attributes, (), [parse_prefix(P)]))
    assert not any(listener.routes for listener in network.listeners.values())
    assert not ignored(network, name)


def test_an_export_list_takes_all_inside_its_prefixes_and_nothing_around_them():
    network = Network("a", a='export = ["20.0.4.0/22", "30.0.0.1/32", "40.0.0.0/16"]')
    inside = ["20.0.4.0/22", "20.0.4.0/24", "20.0.7.255/32", "30.0.0.1/32"]
    outside = ["20.0.0.0/21", "20.0.3.255/32", "20.0.8.0/24", "30.0.0.0/31", "0.0.0.0/0"]
    outside += ["40.0.0.0/15", "40.0.0.0/8"]  # they begin where a listed prefix does
    network.announce("edge", *inside, *outside)
    assert network.listeners["a"].routes.keys() == set(map(parse_prefix, inside))


def test_a_peer_is_told_a_route_once_and_again_only_when_it_asks():
    network = Network("ab")
    peer = network.listeners["a"]
    network.announce("edge", P, med=5)
    network.event(Refresh(ADDRESSES["a"]))
    assert peer.updates == 2
    network.withdraw("edge", P, settle=False)
    network.announce("edge", Q, path=[64999], settle=False)
    network.announce("edge", P, med=5, settle=False)
    network.withdraw("edge", Q)
    network.drain("b")
    assert network.route_for(IN_P, "a").med == 5
    assert peer.updates <= 3


def test_the_last_peer_with_our_prefixes_keeps_them_although_it_is_drained():
    network = Network("ab")
    network.announce("edge", Q, communities=(7, GRACEFUL_SHUTDOWN))
    network.announce("edge", P, communities=(7,))
    network.drain("a")
    assert {r.communities for r in network.listeners["a"].routes.values()} == {
        (7, GRACEFUL_SHUTDOWN)
    }
    network.run(20, step=5)
    network.drain("a")
    assert network.listeners["a"].routes
    network.run(20, step=5)
    assert not network.listeners["a"].routes
    network.close("b")
    network.run(1)
    assert len(network.listeners["a"].routes) == 2


def test_a_peer_gets_end_of_rib_once_its_router_has_sent_its_own():
    network = Network("a", start=False)
    network.connect("a")
    network.connect("edge", complete=False)
    network.announce("edge", P)
    assert (len(network.listeners["a"].routes), network.listeners["a"].end_of_rib) == (1, False)
    network.event(EndOfRib(ADDRESSES["edge"]))
    assert network.listeners["a"].end_of_rib


def test_a_slice_of_work_is_bounded_and_news_overtakes_a_table():
    network = multihomed()
    network.announce("a", *many(100), settle=False)
    network.announce("a", Q)
    network.event(Refresh(ADDRESSES["edge"]), settle=False)
    network.router.routes.clear()

    def slice_of(limit):
        assert network.engine.work(limit, network.now, lambda _: True)
        for update in network.engine.outbox.take():
            network.deliver(update)

    slice_of(10)
    assert len(network.router.routes) == 10
    network.announce("b", *many(3, 500), settle=False)
    slice_of(10)
    assert len(network.router.routes) == 20
    assert network.exit_for(first_address(many(1, 502)[0])) == "b"
    assert not network.engine.work(10, network.now, lambda _: False)
    network.settle()
    assert len(network.router.routes) == 105
