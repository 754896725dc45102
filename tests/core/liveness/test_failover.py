from itertools import pairwise

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import parse_prefix
from supercharger.model.events import BfdState, EndOfRib, Keepalive, Loss
from tests.sim.network import (
    ADDRESSES,
    ASNS,
    IN_P,
    IN_Q,
    MACS,
    NAMES,
    Network,
    P,
    Q,
    many,
    multihomed,
)


@pytest.mark.parametrize("how", ["fail", "close"])
def test_traffic_moves_to_the_backup_before_the_router_hears(how):
    network = multihomed()
    assert network.exit_for(IN_P) == "a"
    network.freeze_router()

    getattr(network, how)("a")

    assert network.exit_for(IN_P) == "b"


def test_the_router_then_gets_the_real_next_hop_of_the_only_route_left():
    network = multihomed()
    network.fail("a")
    assert network.route_for(IN_P).next_hop == ADDRESSES["b"]
    assert [reset.neighbour for reset in network.resets] == [ADDRESSES["a"]]


@pytest.mark.parametrize("size", [10, 5000])
def test_the_failover_is_one_batch_whatever_the_size_of_the_table(size):
    network = Network("abc")
    network.announce("a", *many(size))
    network.announce("b", *many(size // 2))
    network.announce("c", *many(size))
    network.fail("a")
    assert [[write.table for write in batch] for batch in network.urgent_batches] == [
        [Table.BACKUP_GROUP] * 2
    ]


def test_a_group_of_three_survives_two_failures_with_the_router_frozen():
    network = multihomed("abc", controller="backup_group_size = 3")
    network.freeze_router()
    network.fail("a")
    network.fail("b")
    assert network.exit_for(IN_P) == "c"


def test_a_group_of_two_is_ready_for_a_second_failure_once_the_router_has_followed():
    network = multihomed("abc")
    network.fail("a")
    network.freeze_router()
    network.fail("b")
    assert network.exit_for(IN_P) == "c"


def test_a_group_with_no_live_next_hop_keeps_its_last():
    network = multihomed()
    network.freeze_router()
    network.fail("a")
    network.fail("b")
    assert network.exit_for(IN_P) == "b"
    network.thaw_router()
    assert network.exit_for(IN_P) is None


def test_a_peer_gets_its_traffic_back_after_end_of_rib_and_the_hold_down():
    network = multihomed()
    network.fail("a")
    network.connect("a", complete=False)
    network.announce("a", P, Q)
    network.run(8)
    network.event(EndOfRib(ADDRESSES["a"]))
    network.run(9)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", "a")
    network.run(2)
    assert network.exit_for(IN_P) == "a"


def test_silence_stands_in_for_end_of_rib():
    network = multihomed()
    network.fail("a")
    network.connect("a", complete=False)
    network.announce("a", P)
    network.run(19)
    assert network.exit_for(IN_P) == "b"
    network.run(2)
    assert network.exit_for(IN_P) == "a"


def test_a_peer_in_hold_down_is_better_than_none():
    network = multihomed()
    network.fail("a")
    network.connect("a")
    network.announce("a", P)
    network.freeze_router()
    network.fail("b")
    assert network.exit_for(IN_P) == "a"


def test_the_hold_down_doubles_while_a_peer_flaps_and_nothing_piles_up():
    network = multihomed()
    for _ in range(3):
        network.fail("a")
        network.connect("a")
        network.announce("a", P)
        network.run(1)
    network.run(35)
    assert network.exit_for(IN_P) == "b"
    network.run(5)
    assert network.exit_for(IN_P) == "a"
    assert len(network.switch[Table.TAG]) == len(network.engine.rib.sets) == 1


def test_a_backup_has_another_next_hop_than_the_primary():
    network = Network("abc")
    network.announce("a", P, via="x")
    network.announce("b", P, via="x")
    network.announce("c", P)
    network.run(1)
    assert network.exit_for(IN_P) == "x"
    network.freeze_router()
    network.unplugged.add("x")
    network.run(2.5)
    assert network.exit_for(IN_P) == "c"


def test_a_dead_third_party_loses_its_routes_and_gets_them_back_after_the_hold_down():
    network = Network()
    network.announce("a", P, Q, via="x")
    network.announce("b", P)
    network.run(1)
    network.unplugged.add("x")
    network.run(3)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", None)
    network.unplugged.clear()
    network.run(8)
    assert network.exit_for(IN_P) == "b"
    network.run(6)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("x", "x")


def test_a_third_party_goes_with_the_only_peer_that_announced_it():
    network = Network()
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(1)
    network.freeze_router()
    network.fail("a")
    assert network.exit_for(IN_P) == "b"


@pytest.mark.parametrize(("how", "exit_"), [("fail", "c"), ("close", "b")])
def test_a_peer_as_anothers_next_hop_is_dead_only_if_it_has_vanished(how, exit_):
    network = Network("abc")
    network.announce("a", P, via="b")
    network.announce("c", P)
    getattr(network, how)("b")
    network.run(3)
    assert network.exit_for(IN_P) == exit_


def test_bfd_that_is_turned_off_is_no_failure():
    network = multihomed()
    network.bfd("a", BfdState.ADMIN_DOWN)
    network.run(5)
    assert network.exit_for(IN_P) == "a"


def test_a_hold_timer_that_expires_is_a_failure_if_our_link_works():
    network = multihomed()
    network.freeze_router()
    network.close("a", Loss.SILENT)
    assert network.exit_for(IN_P) == "b"


def test_a_dead_router_takes_its_prefixes_away_from_the_peers():
    network = multihomed(router="bfd = {}")
    network.announce("edge", Q)
    assert parse_prefix(Q) in network.listeners["a"].routes
    network.fail("edge")
    network.run(0.2, step=0.05)
    assert network.listeners["a"].routes == network.listeners["b"].routes == {}


def lose_own_link(network, answers_arp=False):
    if not answers_arp:
        network.unplugged.add("controller")
    names = [n.name for n in network.config.neighbours if n.bfd]
    for state in BfdState.QUIET, BfdState.DOWN:
        for name in names:
            network.bfd(name, state)
        network.now += 0.045


@pytest.mark.parametrize("router", ["", "bfd = {}"])
def test_the_loss_of_our_own_link_writes_and_withdraws_nothing(router):
    network = multihomed(router=router)
    network.announce("edge", Q)
    before = len(network.writes), [listener.updates for listener in network.listeners.values()]

    lose_own_link(network)
    network.run(90, step=1)
    for name in "a", "b", "edge":
        network.close(name, Loss.SILENT)
    network.run(1000, step=5)

    assert (len(network.writes), [x.updates for x in network.listeners.values()]) == before
    assert network.said("own link")


def test_all_falling_silent_at_once_is_our_fault_even_if_our_host_answers_arp():
    network = multihomed(router="bfd = {}")
    lose_own_link(network, answers_arp=True)
    network.run(5)
    assert not network.urgent_batches
    assert network.exit_for(IN_P) == "a"


@pytest.mark.parametrize("survives", [True, False])
def test_when_our_link_is_back_only_a_peer_that_really_died_is_given_up(survives):
    network = multihomed()
    lose_own_link(network)
    network.run(30)
    network.unplugged = set() if survives else {"a"}
    network.event(Keepalive(ADDRESSES["edge"]))
    network.connect("b")
    network.announce("b", P)
    network.run(3)
    assert network.exit_for(IN_P) == ("a" if survives else "b")


def test_routes_outlive_a_dead_exabgp_until_the_peers_have_sent_them_again():
    network = multihomed()
    network.announce("a", Q)
    for name in "ab":
        network.close(name, Loss.LOCAL)
    network.run(5)
    network.connect("a", complete=False)
    network.announce("a", P)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", "a")
    network.event(EndOfRib(ADDRESSES["a"]))
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", None)
    assert network.tagged(IN_P)
    network.run(120, step=1)
    assert not network.tagged(IN_P), "b never came back"


def arp_refreshes(network):
    """When the router was told each host's MAC, in a request for its own address."""
    to_router = (each for each in network.arps if each[1].target == ADDRESSES["edge"])
    peers = [(at, arp) for at, arp in to_router if NAMES.get(arp.sender) in ASNS]
    assert all((arp.sender_mac, arp.port) == (MACS[NAMES[arp.sender]], 1) for _, arp in peers)
    return [(at, NAMES[arp.sender]) for at, arp in peers]


def test_the_router_knows_the_backups_mac_before_it_is_given_its_address():
    network = multihomed("abc")
    network.run(1)
    assert sorted(name for _, name in arp_refreshes(network)) == ["a", "b"]

    network.run(100)
    times = [at for at, name in arp_refreshes(network) if name == "b"]
    assert len(times) == 4
    assert all(30 <= later - earlier < 60 for earlier, later in pairwise(times))


def test_a_dead_peer_is_not_vouched_for():
    network = multihomed("abc")
    network.fail("b")
    network.run(100)
    assert {name for _, name in arp_refreshes(network)} == {"a", "c"}
