import pytest

from supercharger.config.standby import Standby
from supercharger.core.dataplane.entries import FLOOD_GROUP, TWIN_FLOOD_GROUP, Action, Table
from supercharger.core.dataplane.state import PER_SWITCH
from supercharger.core.ha.election import Election
from supercharger.core.ha.heartbeat import HaPeer
from supercharger.core.ha.standby_sync import common
from supercharger.model.addresses import first_address
from supercharger.model.events import BfdState, EndOfRib, Loss
from tests.sim.network import (
    ADDRESSES,
    HOSTS,
    IN_P,
    IN_Q,
    LINK_PORT,
    Network,
    P,
    Q,
    many,
    multihomed,
)

SWIFT = "[swift]\nmin_prefixes = 10\n"


def test_after_a_restart_the_router_hears_nothing_until_the_table_is_whole():
    network = multihomed()
    before = dict(network.router.routes)
    network.start_controller(sessions=False)
    network.connect("edge")
    network.connect("b")
    network.announce("b", P)
    network.connect("a", complete=False)
    network.announce("a", P)
    assert network.router.routes == {}
    network.event(EndOfRib(ADDRESSES["a"]))
    assert network.router.routes == before


def test_a_peer_that_died_while_no_controller_ran_is_found_by_arp():
    network = multihomed()
    network.freeze_router()
    network.unplugged.add("a")
    network.start_controller(sessions=False)
    network.run(2.5)
    assert network.exit_for(IN_P) == "b"


@pytest.mark.parametrize("returns", [True, False])
def test_a_peer_that_restarts_gracefully_keeps_its_traffic_for_its_restart_time(returns):
    network = multihomed()
    network.connect("a", restart_time_s=30)
    network.announce("a", P)
    network.close("a", Loss.DROPPED)
    network.run(29)
    assert network.exit_for(IN_P) == "a"
    if returns:
        network.connect("a", complete=False)
        network.announce("a", P)
    network.run(2)
    assert network.exit_for(IN_P) == ("a" if returns else "b")


def test_bfd_overrules_a_graceful_restart():
    network = multihomed()
    network.connect("a", restart_time_s=30)
    network.announce("a", P)
    network.close("a", Loss.DROPPED)
    network.fail("a")
    assert network.exit_for(IN_P) == "b"


def test_an_audit_repairs_drift_and_ignores_our_own_writes():
    network = multihomed("abc")
    reconciler, switch = network.engine.tables.reconcilers[0], network.switch
    switch[Table.BACKUP_GROUP].clear()
    switch[Table.TAG][1, 2] = Action("admit", (7,))
    reconciler.begin_audit()
    found = {table: dict(entries) for table, entries in switch.items()}
    for name in "bc":
        network.announce(name, Q)
    assert reconciler.audit(found) == 2
    network.settle()
    assert switch == network.engine.tables.wanted
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", "b")


class Pair:
    """Two controllers on one switch. Each has its own view of what the router was told."""

    def __init__(self, peers="abc", extra="", **keys):
        extra += '\n[standby]\npartner = "10.0.0.4"'
        self.primary, self.standby = (Network(peers, extra=extra, **keys) for _ in range(2))
        self.primary.connect_switch()
        self.primary.run(1)
        self.standby.switch = self.standby.switches[0] = self.primary.switch
        self.follow()

    def both(self, action, *arguments, **keys):
        for network in self.primary, self.standby:
            getattr(network, action)(*arguments, **keys)

    def follow(self):
        takeover, now = self.standby.engine.takeover, self.standby.now
        primary = self.primary.engine
        for message in HaPeer(primary.site, primary.role, print).messages(self.primary.now):
            takeover.ha_peer.hear(message, now)
        takeover.follow(common([self.primary.switch]), now)
        self.standby.settle()


def test_a_standby_hands_out_only_what_the_switch_knows_and_writes_nothing():
    pair = Pair()
    pair.both("announce", "a", P)
    pair.both("announce", "b", P)
    assert not pair.standby.tagged(IN_P)
    pair.follow()
    assert pair.standby.router.routes == pair.primary.router.routes
    pair.standby.announce("b", Q)
    pair.standby.announce("c", Q)
    pair.follow()
    assert (pair.standby.exit_for(IN_Q), pair.standby.tagged(IN_Q)) == ("b", False)
    assert pair.standby.writes == []


def test_a_standby_follows_link_codes_and_takes_over_without_a_write():
    pair = Pair(extra=SWIFT)
    for n in range(3):
        pair.both("announce", "a", *many(20, 20 * n), path=[64500, n + 1])
        pair.both("announce", "bc"[n % 2], *many(20, 20 * n), path=[64501, n + 1])
        pair.both("run", 3)
        pair.follow()
        assert pair.standby.router.routes == pair.primary.router.routes
    standby = pair.standby
    standby.connect_switch()
    standby.run(30)
    assert (standby.engine.ha_role, standby.writes) == ("primary", [])
    assert standby.router.routes == pair.primary.router.routes
    standby.freeze_router()
    standby.fail("a")
    assert [standby.exit_for(first_address(p)) for p in many(60)[::20]] == ["b", "c", "b"]


def test_a_standby_lets_go_of_a_tag_that_has_left_the_switch():
    pair = Pair()
    pair.both("announce", "a", P)
    pair.both("announce", "b", P)
    pair.follow()
    pair.primary.withdraw("b", P)
    pair.primary.run(610, step=5)
    pair.follow()
    assert (pair.standby.exit_for(IN_P), pair.standby.tagged(IN_P)) == ("a", False)


def test_a_standby_does_not_take_up_a_tag_that_is_about_to_expire():
    pair = Pair()
    pair.both("announce", "a", P)
    pair.primary.announce("b", P)
    pair.primary.withdraw("b", P)
    pair.primary.run(590, step=5)
    pair.follow()
    pair.standby.announce("b", P)
    pair.primary.run(20, step=5)
    assert pair.standby.exit_for(IN_P) == "a"


def test_a_new_primary_frees_nothing_while_the_router_may_hold_the_old_ones_routes():
    pair = Pair(extra="[timers]\ntag_grace_s = 10")
    pair.primary.announce("a", P)
    pair.primary.announce("b", P)
    pair.follow()
    pair.standby.connect_switch()
    pair.standby.run(215, step=5)
    assert pair.primary.exit_for(IN_P) == "a"
    pair.standby.run(20, step=5)
    assert not pair.primary.switch[Table.TAG]


def first_reason(heartbeats_until, vacant=False, abandoned=False, link_works=True, address=1):
    """When and why a standby takes over, within 20 s."""
    election = Election(Standby(partner="0.0.0.2"), address, 0)
    for step in range(2000):
        now = step / 100
        if now < heartbeats_until:
            election.heard("primary", now)
        proven_at = now if link_works else heartbeats_until
        if election.reason(vacant, abandoned, proven_at, now):
            return round(now, 1)
    return None


def test_when_a_standby_takes_over():
    assert first_reason(heartbeats_until=20) is None
    assert first_reason(heartbeats_until=5) == 5.5
    assert first_reason(heartbeats_until=5, link_works=False) is None
    assert first_reason(heartbeats_until=20, vacant=True, abandoned=True) == 0
    assert first_reason(heartbeats_until=20, vacant=True) == 3
    assert first_reason(heartbeats_until=0) == 10.5
    assert [first_reason(0, vacant=True, address=address) for address in (1, 3)] == [0, 1]


def twins(**keys):
    network = multihomed("abc", twins=True, **keys)
    network.run(0.2, step=0.02)
    return network


def floods_to(network, switch, group):
    table, key = group
    return set(network.switches[switch][table][key].arguments)


def test_twins_hold_the_same_entries():
    first, second = twins().switches
    assert first == second and first[Table.TAG]


def test_a_cut_link_sends_its_traffic_across_and_each_flood_arrives_once():
    network = twins()
    network.cut.add(("a", 0))
    network.run(0.08, step=0.02)
    first, second = network.switches
    assert first[Table.DEAD_PORT] == {(HOSTS["a"],): Action("cross", (LINK_PORT,))}
    assert second[Table.DEAD_PORT] == {}
    assert all(first[table] == second[table] for table in Table if table not in PER_SWITCH)
    assert floods_to(network, 0, FLOOD_GROUP) & {HOSTS["a"], LINK_PORT} == {LINK_PORT}
    assert floods_to(network, 1, TWIN_FLOOD_GROUP) == {HOSTS["a"]}
    assert floods_to(network, 0, TWIN_FLOOD_GROUP) == set()
    network.cut.clear()
    network.run(1, step=0.02)
    assert first[Table.DEAD_PORT]
    network.run(1.1, step=0.02)
    assert first == second


def test_a_cut_link_stays_dead_while_its_twin_is_slow_to_answer():
    network = twins()
    network.cut.add(("a", 0))
    network.run(0.08, step=0.02)
    network.cut.add(("a", 1))
    network.run(3, step=0.02)
    assert [list(switch[Table.DEAD_PORT]) for switch in network.switches] == [[(HOSTS["a"],)], []]
    network.cut.remove(("a", 0))
    network.run(0.06, step=0.02)
    assert [list(switch[Table.DEAD_PORT]) for switch in network.switches] == [[], [(HOSTS["a"],)]]


def test_a_host_that_is_down_on_both_links_is_not_sent_across():
    network = twins()
    network.unplugged.add("a")
    network.run(0.2, step=0.02)
    assert not any(switch[Table.DEAD_PORT] for switch in network.switches)


def test_losing_a_switch_does_not_make_the_peers_look_dead():
    network = twins()
    network.cut |= {(name, 1) for name in HOSTS}
    network.engine.switch_lost(1)
    for name in "abc":
        network.bfd(name, BfdState.DOWN, witnessed=True)
    network.run(5, step=0.02)
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", True)


@pytest.mark.parametrize("forwards", [True, False])
def test_no_new_tag_is_made_while_a_switch_forwards_out_of_our_reach(forwards):
    network = twins()
    if not forwards:
        network.cut |= {(name, 1) for name in HOSTS}
    network.engine.switch_lost(1)
    network.run(0.2, step=0.02)
    for name in "bc":
        network.announce(name, Q)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", not forwards)
