"""When a router or a peer is told, and that it is told no more than it needs."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.core.engine import engine_for
from supercharger.errors import InputError
from supercharger.model.addresses import first_address
from supercharger.model.events import ArpSeen, EndOfRib, Loss, Refresh
from tests.sim.network import (
    ADDRESSES,
    ASNS,
    HOSTS,
    IN_P,
    IN_Q,
    MACS,
    SECOND_ROUTER,
    Network,
    P,
    Q,
    config_text,
    many,
    multihomed,
)


def idle(network):
    network.engine.tick(network.now)
    return not network.engine.work(500, network.now, lambda _: True)


@pytest.mark.parametrize("router", ["", "max_virtual_next_hops = 0"], ids=["room", "no room"])
def test_a_site_where_nothing_changes_does_no_work(router):
    network = multihomed(router=router, extra="[swift]\nenabled = false")
    network.announce("a", Q)
    network.run(100, step=5)

    for network.now in range(110, 2000, 70):
        assert idle(network)


def test_a_site_with_link_codes_does_no_work_until_its_table_has_changed_enough():
    network = Network("ab", extra="[swift]\nmin_prefixes = 20")
    for peer in "ab":
        network.announce(peer, *many(30), path=[ASNS[peer], 1], settle=False)
    network.run(10, step=1)

    for network.now in range(20, 2000, 70):
        assert idle(network)
    assert {code.prefixes for code in network.engine.codes.active.values()} == {30}
    network.withdraw("a", *many(8))
    network.run(5, step=1)
    assert {code.prefixes for code in network.engine.codes.active.values()} == {22}


def test_a_router_that_takes_no_updates_holds_up_no_peer():
    network = multihomed()
    engine, work = network.engine, network.engine.work
    engine.work = lambda limit, now, _: work(limit, now, lambda to: to != ADDRESSES["edge"])

    network.announce("a", Q)
    network.announce("edge", *many(1))

    assert network.route_for(IN_Q) is None
    assert all(network.listeners[peer].routes for peer in "ab")
    del engine.work
    network.settle()
    assert network.exit_for(IN_Q) == "a"


@pytest.mark.parametrize("neighbour", ["edge", "a"])
def test_a_refresh_in_small_slices_sends_each_route_once(neighbour):
    network = Network("ab")
    network.announce("b", *many(7))
    network.announce("edge", *many(7, 100))
    network.run(3)
    listener, work = network.listeners[neighbour], network.engine.work
    network.engine.work = lambda _, now, ready: work(2, now, ready)
    told = listener.updates

    network.event(Refresh(ADDRESSES[neighbour]))
    network.drain("b")
    network.drain("b", False)

    # The router also hears of the drain and of its end.
    assert listener.updates - told == (21 if neighbour == "edge" else 7)


def test_prefixes_that_wait_for_a_table_count_as_pending_for_a_router_with_a_session():
    network = multihomed()
    network.withdraw("a", P)
    network.connect("a", complete=False)
    out = network.engine.role.routers[ADDRESSES["edge"]]

    network.announce("a", *many(3000))

    assert (len(network.router.routes), out.pending) == (1, 3000)
    network.close("edge")
    assert out.pending == 0


def test_a_router_that_returns_gets_the_same_tags_and_their_grace_begins_anew():
    network = multihomed(extra="[timers]\ntag_grace_s = 10")
    network.run(100, step=10)
    before = dict(network.router.routes)

    network.close("edge", Loss.CLOSED)
    network.run(9, step=1)
    assert network.switch[Table.TAG]
    network.connect("edge")
    assert network.router.routes == before

    network.withdraw("b", P)
    network.run(9, step=1)
    assert network.switch[Table.TAG]
    network.run(2.5)
    assert not network.switch[Table.TAG]


def test_prefixes_that_were_short_of_a_tag_get_one_within_minutes_of_its_coming_free():
    keys = "max_virtual_next_hops = 1\narp_timeout_s = 1"
    network = multihomed(router=keys, extra="[timers]\ntag_grace_s = 1\n[swift]\nenabled = false")
    network.announce("b", Q)
    network.announce("a", Q, path=[ASNS["a"]], via="x")
    network.run(100, step=5)
    assert (network.tagged(IN_P), network.tagged(IN_Q)) == (True, False)

    network.withdraw("b", P)
    network.run(120, step=5)

    assert network.tagged(IN_Q)
    assert network.said("edge: all 1 virtual next hops are taken")


def test_a_reload_names_each_change():
    network = multihomed("abc")
    new = config.parse(config_text("bcd", router="hold_time_s = 30", c="local_pref = 198"))

    changes = reload.apply(network.engine, new, "config", network.now)

    assert changes == [
        "removed the peer a",
        "changed the peer b",
        "added the peer d",
        "changed the router edge",
    ]
    assert network.engine.neighbours[ADDRESSES["edge"]].settings.hold_time_s == 30
    with pytest.raises(InputError, match=r"no peer is named 'a'\. There are: b, c, d$"):
        network.drain("a")


@pytest.mark.parametrize("filled", [False, True])
def test_neighbours_are_told_that_forwarding_was_lost_only_after_an_empty_switch(filled):
    network = Network("ab", start=False)
    if filled:
        network.start_controller(sessions=False)
    site = network.engine.site

    network.connect("a")
    assert site.forwarding_preserved is filled
    network.connect("edge")
    assert site.forwarding_preserved


def test_a_new_controller_goes_on_with_the_tags_once_the_last_table_is_in():
    network, table = Network("ab"), many(4)
    for peer in "ab":
        network.announce(peer, *table, settle=False)
    network.run(500, step=50)
    before = dict(network.router.routes)

    network.start_controller(sessions=False)
    network.connect("edge")
    for peer in "ab":
        network.connect(peer, complete=False)
        network.announce(peer, *table)
        network.run(5, step=1)
        assert not network.router.routes
    for peer in "ab":
        network.event(EndOfRib(ADDRESSES[peer]))

    assert (network.router.routes, network.router.end_of_rib) == (before, True)
    assert network.exit_for(first_address(table[0])) == "a"


def test_after_a_restart_a_router_hears_its_own_peers_withdrawals_and_not_another_routers():
    second = SECOND_ROUTER + 'peers = ["c"]\n'
    network = Network("abc", router='peers = ["a", "b"]', extra=second)
    network.announce("a", P)
    network.announce("b", Q)
    kept = dict(network.router.routes)

    # b is missing, so the router gets no End-of-RIB and keeps the old routes.
    network.start_controller(sessions=False)
    for name in "edge", "edge2", "a", "c":
        network.connect(name)
    network.router.routes = kept
    network.run(12, step=1)
    for peer, prefix in ("a", P), ("c", Q):
        network.announce(peer, prefix, settle=False)
        network.withdraw(peer, prefix)
    network.run(1)

    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == (None, "b")


def test_until_the_switch_has_been_read_neighbours_are_asked_to_keep_our_routes():
    assert engine_for(config.parse(config_text()), 0).site.forwarding_preserved


def test_a_next_hops_first_arp_brings_its_prefixes_a_tag_and_later_ones_cost_no_work():
    network = Network("ab")
    network.announce("a", P, via="x")
    network.announce("b", P)
    seen = ArpSeen(ADDRESSES["x"], MACS["x"], HOSTS["x"])
    assert not network.tagged(IN_P)

    network.engine.arp(seen, network.now)
    network.settle()
    assert network.tagged(IN_P)

    network.engine.arp(seen, network.now)
    assert not network.engine.work(500, network.now, lambda _: True)
