"""The cache through start-up, bursts, failures and restarts."""

import json

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import format_address, make_prefix, parse_address, parse_prefix
from supercharger.model.events import ArpSeen, Loss, Refresh
from supercharger.model.routes import NO_ADVERTISE
from supercharger.views import cache
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.core.cache.small_fib import SmallFib, either_switch
from tests.sim.network import ADDRESSES, HOSTS, IN_P, IN_Q, MACS, P, Q

SCATTERED = [make_prefix(20 << 24 | i << 10, 24) for i in range(40)]
INSIDE = [format_address((prefix >> 8) + 1) for prefix in SCATTERED]


def loaded(fib_size=6, **keys):
    """The first five prefixes are the busy ones."""
    network = SmallFib(fib_size, "ab", **keys)
    for peer in "ab":
        network.announce(peer, *SCATTERED, settle=False)
    network.traffic(dict.fromkeys(INSIDE[:5], 1000))
    network.settle()
    network.next_round()
    return network


def hits(network):
    return [index for index, address in enumerate(INSIDE) if network.hit(address)]


def exits(network):
    return {network.exit_for(address) for address in INSIDE}


@either_switch
def test_hits_and_misses_fail_over_in_one_write_before_the_router_hears(router):
    network = loaded(router=router)
    assert (hits(network), exits(network)) == ([0, 1, 2, 3, 4], {"a"})
    network.freeze_router()
    network.refuse = lambda write: write.table is Table.CACHE_MISS

    network.fail("a")

    assert exits(network) == {"b"}
    assert [len(batch) for batch in network.urgent_batches] == [1]


def test_the_cache_follows_the_traffic_without_a_switch_write():
    network = loaded(cache="half_life_s = 1\nmax_evictions = 5")
    writes = len(network.writes)
    network.traffic(dict.fromkeys(INSIDE[10:15], 1000))
    network.next_round()
    assert hits(network) == [10, 11, 12, 13, 14]
    assert len(network.writes) == writes


def test_one_loud_round_does_not_outweigh_a_long_history():
    network = loaded()
    for _ in range(4):
        network.traffic(dict.fromkeys(INSIDE[:5], 1000))
        network.next_round()
    network.traffic({INSIDE[20]: 3000})
    network.next_round()
    assert hits(network) == [0, 1, 2, 3, 4]


def test_a_real_route_keeps_its_attributes_and_follows_their_changes():
    network = loaded()
    network.announce("a", SCATTERED[0], path=[64500, 64999])
    assert network.route_for(INSIDE[0]).as_path == (64500, 64999)
    assert network.route_for(INSIDE[0]).communities == ()
    assert network.route_for(INSIDE[9]).communities == (NO_ADVERTISE,)


def test_in_a_burst_stale_entries_go_at_once_and_additions_wait_for_quiet():
    network = loaded()
    network.withdraw("a", *SCATTERED, settle=False)
    for second in range(12):
        network.announce(
            "b", *(make_prefix(30 << 24 | second << 18 | i << 8, 24) for i in range(600))
        )
        network.run(0.75)
        assert (hits(network), exits(network)) == ([], {"b"})
    network.next_round()
    assert hits(network) == [0, 1, 2, 3, 4]


@either_switch
def test_the_router_gets_no_default_route_until_the_switch_can_resolve_it(router):
    network = SmallFib(5, "ab", router=router, start=False)
    network.switch[Table.MISS_PATH].clear()
    network.refuse = lambda write: write.table is Table.MISS_PATH
    network.start_controller()
    network.run(3)
    assert (network.router.routes, network.router.end_of_rib) == ({}, False)
    network.refuse = lambda write: False
    network.run(3)
    assert (list(network.router.routes), network.router.end_of_rib) == ([0], True)


def test_a_hole_goes_out_only_after_its_prefix_is_in_the_switch():
    network = loaded()
    network.choosing, seen = False, []
    network.withdraw("a", SCATTERED[0], settle=False)
    while network.step():
        network.flush()
        seen.append((network.hit(INSIDE[0]), network.exit_for(INSIDE[0])))
    assert (False, "a") not in seen
    assert seen[-1] == (False, "b")


def test_misses_follow_a_real_next_hop_that_is_found_late_or_changes_its_mac():
    network = SmallFib(1, "ab")
    network.unplugged.add("x")
    network.announce("a", P, via="x")
    assert network.exit_for(IN_P) is None
    for mac in MACS["x"], MACS["y"]:
        network.engine.arp(ArpSeen(ADDRESSES["x"], mac, HOSTS["x"]), network.now)
        network.run(0.25)
        assert network.mac_for(IN_P) == (mac, False)


@either_switch
@pytest.mark.parametrize("inherits", [False, True])
def test_a_new_controller_deletes_nothing_until_the_tables_are_in(router, inherits):
    network = loaded(router=router)
    exported = json.loads(json.dumps(list(network.cache.export())))
    before = dict(network.router.routes)
    network.writes.clear()

    network.start_controller(sessions=False)
    if inherits:
        network.cache.inherit(exported)
    network.run(5)
    assert (exits(network), network.writes) == ({"a"}, [])

    for name in "edge", "a", "b":
        network.connect(name, complete=name == "edge")
    for peer in "ab":
        network.announce(peer, *SCATTERED[1:], settle=False)
    network.run(2)
    assert exits(network) == {"a"}
    network.end_tables("ab")
    while not network.router.end_of_rib:
        network.run(0.25)

    assert [w.key[1] for w in network.writes if w.table is Table.CACHE_MISS] == SCATTERED[:1]
    assert network.exit_for(INSIDE[0]) is None
    assert hits(network) == ([1, 2, 3, 4] if inherits else [])
    assert all(network.router.routes[p] == before[p] for p in [0, *SCATTERED[1:5]] if inherits)


def test_a_router_that_comes_back_gets_its_entries_and_the_news_that_it_missed():
    network = loaded()
    network.close("edge", Loss.CLOSED)
    for peer in "ab":
        network.withdraw(peer, SCATTERED[0], SCATTERED[9])
    network.connect("edge")
    network.run(4)
    assert hits(network)[:4] == [1, 2, 3, 4]
    assert network.exit_for(INSIDE[0]) is network.exit_for(INSIDE[9]) is None


def test_a_route_refresh_sends_the_entries_and_not_the_table():
    network = loaded()
    before, updates = dict(network.router.routes), network.router.updates
    network.event(Refresh(ADDRESSES["edge"]))
    assert (network.router.routes, network.router.updates) == (before, updates + 6)


def test_the_next_phase_waits_for_a_router_that_takes_no_updates():
    network = loaded(cache="half_life_s = 1")
    network.traffic({INSIDE[20]: 10**6})
    while len(hits(network)) == 5:
        network.run(0.25)
    for _ in range(40):
        network.cache.rounds.stalled(network.now)
        network.run(0.25)
    assert len(hits(network)) == 4
    network.run(2)
    assert 20 in hits(network)


def test_a_chooser_that_fails_costs_one_round():
    network = loaded(cache="half_life_s = 1")
    network.choosing = False
    network.run(11)
    network.cache.rounds.finish(network.cache.rounds.take_job(), None)
    network.choosing = True
    network.traffic({INSIDE[20]: 10**6})
    network.next_round()
    assert 20 in hits(network)


def test_what_the_router_originates_is_local_even_if_no_peer_is_told():
    network = SmallFib(5, "a", a='export = "none"')
    network.announce("a", "0.0.0.0/0")
    network.announce("edge", Q)
    network.next_round()
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", None)
    assert network.listeners["a"].routes == {}


def test_explain_tells_hits_from_misses():
    network = loaded()
    hit, miss, lost = (cache.explain(network.cache, parse_address(a)) for a in (*INSIDE[4:6], IN_P))
    assert (hit["hit"], hit["entry"]["kind"], hit["cache_miss"]) == (True, "route", None)
    assert (miss["hit"], miss["entry"]["kind"]) == (False, "default")
    assert parse_prefix(miss["cache_miss"]) == SCATTERED[5]
    assert (miss["dropped"], lost["dropped"]) == (False, True)


def test_explain_follows_the_routers_entry_until_a_change_has_reached_it():
    network = loaded()
    address = parse_address(INSIDE[0])

    def explained():
        return explain(view_of(network.engine), "edge", address)["exit"]

    assert explained() == network.exit_for(address) == "a"
    network.withdraw("a", SCATTERED[0], settle=False)
    network.cache.out.advance(10, network.now)
    assert explained() == network.exit_for(address) == "a"
    network.settle()
    assert explained() == network.exit_for(address) == "b"


def test_explain_gives_no_exit_inside_a_local_range():
    network = SmallFib(6, "ab", router='local_prefixes = ["20.1.0.0/16"]')
    network.announce("a", "20.0.0.0/8")
    addresses = map(parse_address, ("20.0.0.1", "20.1.0.1"))
    exits = [explain(view_of(network.engine), "edge", each)["exit"] for each in addresses]
    assert exits == ["a", None]
