"""What the two controllers of a pair do with each other's heartbeats and with old readings."""

import json

import pytest

from supercharger.config.standby import Standby
from supercharger.core.dataplane.entries import Table
from supercharger.core.ha.election import Election
from supercharger.core.ha.standby_sync import Readings, common
from supercharger.model.addresses import first_address, make_prefix
from supercharger.model.events import BfdState, Keepalive
from tests.core.cache.small_fib import SmallFib
from tests.sim.network import ADDRESSES, ASNS, HOSTS, IN_P, IN_Q, Network, P, Q, many, multihomed

STANDBY = '\n[standby]\npartner = "10.0.0.4"\n'
SECOND_ROUTER = '[[router]]\nname = "edge2"\naddress = "10.0.0.3"\nport = 3\npeers = ["b", "c"]\n'


def in_charge(peers="abc", extra="", **keys):
    network = Network(peers, extra=extra + STANDBY, **keys)
    for index in range(len(network.switches)):
        network.connect_switch(index)
    network.run(1)
    return network


class Pair:
    """Two controllers on one switch. Each has its own view of what the router was told."""

    def __init__(self, extra="", **keys):
        self.primary = in_charge(extra=extra, **keys)
        self.standby = Network("abc", extra=extra + STANDBY, **keys)
        self.standby.switch = self.standby.switches[0] = self.primary.switch
        run(self, 1)

    def both(self, action, *arguments, **keys):
        for network in self.primary, self.standby:
            getattr(network, action)(*arguments, **keys)


def heartbeat(one, other):
    """Through JSON, as on the wire. Returns the messages."""
    messages = json.loads(json.dumps(list(one.engine.takeover.ha_peer.messages(one.now))))
    for message in messages:
        other.engine.takeover.ha_peer.hear(message, other.now)
    return messages


def run(pair, seconds, step=1):
    for _ in range(int(seconds / step)):
        heartbeat(pair.primary, pair.standby)
        heartbeat(pair.standby, pair.primary)
        pair.standby.engine.takeover.follow(common([pair.primary.switch]), pair.standby.now)
        pair.both("run", step, step=step)


def test_a_standby_gets_every_tag_although_each_message_fits_in_one_frame():
    pair = Pair(extra="[swift]\nmin_prefixes = 1\nlink_bits = 8\ndepth = 1")
    for far, prefix in enumerate(many(220), 1):
        for peer in "ab":
            pair.both("announce", peer, prefix, path=[ASNS[peer], far], settle=False)
    run(pair, 6)
    assert len(pair.primary.switch[Table.TAG]) >= 220
    assert pair.standby.router.routes == pair.primary.router.routes
    for one, other in (pair.primary, pair.standby), (pair.standby, pair.primary):
        about_tags = [message for message in heartbeat(one, other) if "router" in message]
        assert 0 < max(len(json.dumps(message)) for message in about_tags) < 1400


def test_heartbeats_in_quick_succession_carry_the_tags_only_now_and_then():
    pair = Pair()
    for peer in "ab":
        pair.both("announce", peer, P)
    sizes = []
    for _ in range(20):
        sizes.append(len(heartbeat(pair.primary, pair.standby)))
        pair.both("run", 0.1, step=0.1)
    assert min(sizes) == 1
    assert 2 <= sum(size > 1 for size in sizes) <= 10


def test_the_primary_keeps_a_tag_for_the_router_that_the_standby_gave_it_to():
    pair = Pair(router='peers = ["a", "b"]', extra=SECOND_ROUTER + "[timers]\ntag_grace_s = 20")
    for peer in "abc":
        pair.both("announce", peer, P)
    pair.both("withdraw", "a", P)
    run(pair, 3)
    pair.primary.withdraw("c", P)
    run(pair, 300, step=10)
    assert [router for router, _ in pair.primary.switch[Table.TAG]] == [2]
    assert pair.standby.route_for(IN_P, "edge2").next_hop not in ADDRESSES.values()
    assert pair.standby.exit_for(IN_P, "edge2") == "b"


def test_a_standby_does_not_warn_of_tags_that_the_primary_has_yet_to_make():
    pair = Pair()
    for peer in "ab":
        pair.standby.announce(peer, P)
    assert not pair.standby.said("real next hop")


def test_a_standby_learns_from_the_switch_that_a_third_party_is_dead_and_is_back():
    pair = Pair()
    pair.both("announce", "a", P, via="x")
    pair.both("announce", "b", P)
    run(pair, 3)
    pair.standby.announce("a", Q, via="x")
    assert pair.standby.exit_for(IN_Q) == "x"
    pair.primary.unplugged.add("x")
    run(pair, 7)
    assert (pair.standby.exit_for(IN_P), pair.standby.exit_for(IN_Q)) == ("b", None)
    pair.primary.unplugged.clear()
    run(pair, 17)
    assert (pair.standby.exit_for(IN_P), pair.standby.exit_for(IN_Q)) == ("x", "x")


def test_a_new_primary_fails_over_for_a_peer_that_died_while_it_stood_by():
    pair = Pair()
    for peer in "ab":
        pair.both("announce", peer, P)
    run(pair, 2)
    pair.standby.bfd("a", BfdState.DOWN, witnessed=True)
    assert pair.primary.exit_for(IN_P) == "a"
    pair.standby.connect_switch()
    pair.standby.settle()
    assert pair.primary.exit_for(IN_P) == "b"


def test_a_standby_gives_a_small_fib_only_the_primarys_default_route():
    table = [make_prefix(20 << 24 | n << 10, 24) for n in range(10)]
    primary, standby = SmallFib(5, "ab"), SmallFib(5, "ab", extra=STANDBY)
    assert standby.router.routes == {}
    standby.switch = standby.switches[0] = primary.switch
    for network in primary, standby:
        network.announce("a", *table)
    standby.engine.takeover.follow(common([primary.switch]), standby.now)
    for network in primary, standby:
        network.run(15)
    assert len(primary.router.routes) == 5
    assert standby.router.routes == {0: primary.router.routes[0]}
    assert (standby.exit_for(first_address(table[9])), standby.writes) == ("a", [])


def test_the_primary_says_which_switch_it_has_found_dead():
    primary, standby = in_charge(twins=True), Network(twins=True, extra=STANDBY)
    for peer in "ab":
        primary.announce(peer, P)
    primary.cut |= {(name, 1) for name in HOSTS}
    primary.engine.switch_lost(1)
    primary.run(0.2, step=0.02)
    switches = [primary.switch, None]
    assert Readings().common(switches, standby.engine.takeover.ha_peer.dead) is None
    heartbeat(primary, standby)
    found = Readings().common(switches, standby.engine.takeover.ha_peer.dead)
    assert found[Table.TAG] == primary.switch[Table.TAG] != {}


def takes_over(asked_at, heard_at=0, proven_at=None):
    """When a standby that is asked at these times first takes over."""
    election = Election(Standby(partner="0.0.0.2", timeout_ms=1000), 1, 0)
    election.heard("primary", heard_at)
    for now in asked_at:
        if reason := election.reason(False, False, proven_at or now, now):
            return now, reason
    return None


def test_a_standby_that_stood_still_waits_a_whole_timeout_for_the_heartbeats():
    steady = [n / 4 for n in range(20)]
    assert takes_over(steady) == (1, "the primary has fallen silent")
    assert takes_over([0, 0.25, *steady[4:]])[0] == 2


@pytest.mark.parametrize(("proven_at", "when"), [(0.25, None), (0.5, 1)])
def test_our_link_must_have_worked_well_into_the_silence(proven_at, when):
    found = takes_over([n / 4 for n in range(20)], proven_at=proven_at)
    assert (found and found[0]) == when


def test_bfd_proves_our_link_up_to_a_detection_time_ago_and_a_keepalive_up_to_itself():
    network = multihomed()
    network.run(50, step=50)
    proven_at = network.engine.liveness.link_proven_at
    assert proven_at(network.now) == pytest.approx(network.now - 3 * 0.030)
    network.event(Keepalive(ADDRESSES["a"]))
    heard_at = network.now
    assert proven_at(heard_at) == heard_at
    for peer in "ab":
        network.bfd(peer, BfdState.ADMIN_DOWN)
    assert proven_at(heard_at + 100) == heard_at


@pytest.mark.parametrize(("partner", "wait_s"), [("standby", 1), ("primary", 3)])
def test_the_wait_for_a_vacant_switch_starts_anew_each_time(partner, wait_s):
    election = Election(Standby(partner="0.0.0.2"), 3, 100)
    for step in range(100):
        now = 100 + step / 8
        election.heard(partner, now)
        if reason := election.reason(step not in (0, 5), False, now, now):
            break
    assert (now - 100, reason) == (6 / 8 + wait_s, "the switch has no primary")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_new_primarys_cache_waits_until_the_old_ones_entries_must_be_gone(restarts):
    table = [make_prefix(20 << 24 | n << 10, 24) for n in range(10)]
    timers = "hold_time_s = 9\ngraceful_restart_s = 20"
    primary, standby = SmallFib(5, "ab"), SmallFib(5, "ab", router=timers, extra=STANDBY)
    standby.switch = standby.switches[0] = primary.switch
    standby.announce("a", *table)
    standby.connect_switch()
    standby.run(10, step=1)
    if restarts:
        standby.engine.takeover.ha_peer.hear({"old_routes": True}, standby.now)
    standby.run(18 + 10 * restarts, step=1)
    assert len(standby.router.routes) == 1
    standby.run(4, step=1)
    assert len(standby.router.routes) == 5
    standby.engine.takeover.ha_peer.hear({"old_routes": True}, standby.now)
    standby.next_round()
    standby.traffic({first_address(prefix): 1000 for prefix in table[4:5]})
    standby.run(14, step=1)
    assert standby.hit(first_address(table[4]))


def test_a_new_primary_that_meets_the_empty_twin_first_keeps_the_others_tags():
    old = multihomed(twins=True)
    new = Network("ab", twins=True, extra=STANDBY + "[timers]\ntag_grace_s = 5")
    new.switches[1] = old.switches[1]
    for index in 0, 1:
        new.connect_switch(index)
    new.run(100, step=5)
    assert new.switches[0][Table.TAG] == old.switch[Table.TAG] != {}
