"""Whose traffic a reroute moves and where to, through restarts and failures (docs/swift.md)."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from tests.core.swift.test_thresholds import ONE, TWO, exit_of, moves, shown, site
from tests.sim.network import ADDRESSES, ASNS


def test_the_log_tells_a_reroute_from_its_cause_to_its_end():
    network = site({1: ONE}, reroute_hold_s=5, window_s=1, burst_start=10, infer_every=20)
    network.notices.clear()

    assert moves(network, ONE, 20)
    network.run(8, step=1)

    assert network.notices == [
        "a: 20 withdrawals point to a failure of 64500-1; rerouting 40 prefixes",
        "the reroute around 64500-1 is over",
    ]


def test_each_inference_is_reported_and_the_first_ones_evidence_is_kept(tmp_path):
    network, reported = site({1: ONE, 2: TWO}), []
    network.run(50, step=10)
    network.engine.swift.on_inference = reported.append

    for start in 0, 10, 20:
        network.withdraw("a", *ONE[start : start + 10])
        network.run(1)

    assert [(each.peer.name, each.links, each.withdrawals) for each in reported] == [
        ("a", [(ASNS["a"], 1)], count) for count in (10, 20, 30)
    ]
    assert network.engine.swift.inferences == 3
    (row,) = shown(network, tmp_path)["reroutes"]
    assert (row["withdrawals"], row["burst_share"], row["withdrawn_share"]) == (10, 1, 0.75)


def test_a_reroute_and_its_end_each_go_ahead_of_the_bulk_in_one_batch():
    network = site({1: ONE, 2: TWO})
    network.urgent_batches.clear()

    assert moves(network, ONE)
    network.announce("a", *ONE[:10], path=[ASNS["a"], 1])

    assert [[(w.table, w.action is None) for w in batch] for batch in network.urgent_batches] == [
        [(Table.FAST_REROUTE, False)],
        [(Table.FAST_REROUTE, True)],
    ]


@pytest.mark.parametrize("peer", "ab")
def test_a_failure_during_a_reroute_writes_what_was_predicted(peer):
    network = site({1: ONE})
    assert moves(network, ONE)
    plan = network.engine.failover_plan(ADDRESSES[peer])
    network.urgent_batches.clear()

    network.fail(peer)

    assert {(w.table, w.key): w.action for w in network.urgent_batches[0]} == plan


def test_an_adopted_reroute_lasts_reroute_hold_s_from_the_restart():
    network = site({1: ONE}, reroute_hold_s=20)
    assert moves(network, ONE)
    network.run(10, step=1)
    rules = dict(network.switch[Table.FAST_REROUTE])

    network.start_controller(sessions=False)
    for name in "edge", "a", "b":
        network.connect(name, complete=name == "edge")
    network.announce("b", *ONE, path=[ASNS["b"], 1])
    network.run(19, step=1)
    assert network.switch[Table.FAST_REROUTE] == rules
    assert network.exit_for(first_address(ONE[-1])) == "b"

    network.run(3, step=1)
    assert not network.switch[Table.FAST_REROUTE]


def test_a_link_that_has_lost_everything_stays_rerouted_while_the_next_one_fails():
    network = site({1: ONE, 2: TWO}, infer_every=20)
    network.freeze_router()

    network.withdraw("a", *ONE)
    network.withdraw("a", *TWO[:20])

    assert (exit_of(network, ONE), exit_of(network, TWO)) == ("b", "b")
    assert not network.said("no longer blames")
