"""When a rerouted peer gets its traffic back, by the table in docs/swift.md."""

import pytest

from tests.core.swift.test_thresholds import exit_of, moves, site
from tests.sim.network import ADDRESSES, ASNS, many

BLOCK, OTHER = many(100), many(100, 200)
OVER_THE_LINK, ANOTHER_WAY = [ASNS["a"], 1], [ASNS["a"], 2, 1]


def failed(**keys):
    network = site({1: BLOCK}, window_s=4, **keys)
    assert moves(network, BLOCK, 100)
    network.run(1)
    return network


def lag(network):
    work, router = network.engine.work, ADDRESSES["edge"]
    network.engine.work = lambda limit, now, _: work(limit, now, lambda to: to != router)


@pytest.mark.parametrize("path", [OVER_THE_LINK, ANOTHER_WAY])
@pytest.mark.parametrize(
    ("back", "router_lags", "ends"),
    [(89, False, False), (90, False, True), (99, True, False), (100, True, True)],
)
def test_it_takes_nine_in_ten_routes_or_all_while_the_router_lags(path, back, router_lags, ends):
    network = failed()
    if router_lags:
        lag(network)
    network.announce("a", *BLOCK[:back], path=path)
    network.run(1)
    assert exit_of(network, BLOCK) == ("a" if ends else "b")
    assert network.said("the routes behind 64500-1 are back") == ends


@pytest.mark.parametrize(("back", "ends"), [(9, False), (10, True)])
def test_one_in_ten_will_do_once_no_more_have_come_for_a_window(back, ends):
    network = failed()
    network.announce("a", *BLOCK[:5], path=OVER_THE_LINK)
    network.run(3)
    network.announce("a", *BLOCK[5:back], path=OVER_THE_LINK)
    network.run(3.75)
    assert exit_of(network, BLOCK) == "b"
    network.run(0.5)
    assert exit_of(network, BLOCK) == ("a" if ends else "b")


@pytest.mark.parametrize(
    ("behind", "withdrawn", "witness"), [(50, 4, False), (50, 5, True), (300, 9, False)]
)
def test_another_peer_bears_a_failure_out_with_a_tenth_of_its_prefixes(behind, withdrawn, witness):
    network, theirs = site({}, peers="abc"), many(behind, 1000)
    network.announce("a", *BLOCK, path=[ASNS["a"], 1, 2])
    network.announce("a", *OTHER, path=[ASNS["a"], 1])
    network.announce("b", *theirs, path=[ASNS["b"], 2, 1])
    network.announce("c", *BLOCK, *OTHER, *theirs)
    network.run(3)
    assert moves(network, BLOCK)
    network.withdraw("b", *theirs[:withdrawn])
    assert exit_of(network, theirs) == ("c" if witness else "b")


@pytest.mark.parametrize(("lost", "serves"), [(9, True), (10, False)])
def test_a_backup_that_has_lost_a_bursts_worth_elsewhere_serves_once_they_are_back(lost, serves):
    network = site({1: BLOCK})
    network.announce("b", *OTHER, path=[ASNS["b"]])
    network.withdraw("b", *OTHER[:lost])
    assert moves(network, BLOCK) == serves
    network.announce("b", OTHER[0], path=[ASNS["b"]])
    assert exit_of(network, BLOCK) == "b"


@pytest.mark.parametrize(("later_s", "serves"), [(20, False), (30, True)])
def test_a_backups_burst_is_held_against_it_for_reroute_hold_s(later_s, serves):
    network = site({1: BLOCK}, window_s=4, reroute_hold_s=20)
    network.announce("b", *OTHER, path=[ASNS["b"]])
    network.withdraw("b", *OTHER[:20])
    network.run(later_s, step=1)
    assert moves(network, BLOCK) == serves


def test_a_burst_does_not_go_on_in_the_peers_next_session():
    network = site({1: BLOCK})
    assert not moves(network, BLOCK, 9)
    network.connect("a")
    network.announce("a", *BLOCK, path=OVER_THE_LINK)
    network.run(0.5)
    network.withdraw("a", *BLOCK[:9])
    assert exit_of(network, BLOCK) == "a"


def test_a_large_withdrawal_holds_the_bulk_work_back_for_a_moment_until_the_first_inference():
    network = site({1: many(1000)}, burst_start=300, infer_every=300)
    swift = network.engine.swift

    def holds(prefixes):
        network.run(1)
        network.withdraw("a", *prefixes)
        return 0 < swift.hold_bulk_until - network.now < 0.1

    assert [holds(many(2)), holds(many(200, 2)), holds(many(200, 202)), holds(many(200, 402))] == [
        False,
        True,
        True,
        False,
    ]
