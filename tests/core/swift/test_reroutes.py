import random
from collections import Counter

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.sim.network import ADDRESSES, Network, many

# The published thresholds, a hundred times smaller.
SWIFT = "[swift]\nmin_prefixes = 10\nburst_start = 15\ninfer_every = 25\nburst_end = 2\n"
BEHIND, ELSEWHERE = many(100), many(300, 100)


def exits(network, prefixes):
    return Counter(network.exit_for(first_address(prefix)) for prefix in prefixes)


def coded(network):
    network.run(3)
    return network


def network_with(path, other=(64501, 99, 50), peers="ab", swift="", **keys):
    """BEHIND goes by this path. ELSEWHERE shares all but its last link."""
    network = Network(peers, extra=SWIFT + swift, **keys)
    network.announce("a", *BEHIND, path=path, settle=False)
    network.announce("a", *ELSEWHERE, path=[*path[:-1], 77], settle=False)
    network.announce("b", *BEHIND, *ELSEWHERE, path=other)
    return coded(network)


def burst(network, prefixes, peer="a"):
    network.freeze_router()
    for prefix in prefixes:
        network.withdraw(peer, prefix)


def blamed(network):
    return {link for _, link in network.engine.swift.reroutes.by_cause}


@pytest.mark.usefixtures("each_family")
@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_all_behind_a_failed_link_moves_at_the_first_inference_and_nothing_else(depth):
    network = network_with([64500, *range(1, depth), 50])
    burst(network, BEHIND[:24])
    assert exits(network, BEHIND) == {"a": 100}
    network.withdraw("a", BEHIND[24])
    assert exits(network, BEHIND) == {"b": 100}
    assert exits(network, ELSEWHERE) == {"a": 300}


def test_a_link_deeper_than_the_tag_is_named_and_moves_nothing():
    network = network_with([64500, 1, 2, 3, 4, 50])
    burst(network, BEHIND[:25])
    assert blamed(network) == {(4, 50)}
    assert exits(network, BEHIND + ELSEWHERE) == {"a": 400}


def test_the_rules_are_written_before_the_router_is_told_of_the_burst():
    network = network_with([64500, 50])
    network.withdraw("a", *BEHIND, settle=False)
    (write,) = network.engine.tables.reconcilers[0].take_urgent()
    assert write.table is Table.FAST_REROUTE
    assert network.engine.role.routers[ADDRESSES["edge"]].pending == 100


@pytest.mark.usefixtures("each_family")
def test_the_backup_is_one_that_avoids_the_link_and_if_possible_both_its_ends():
    network = network_with([64500, 1, 50, 60], other=[64501, 1, 50, 60], peers="abcd")
    network.announce("a", *ELSEWHERE, path=[64500, 1, 77])
    network.announce("a", *many(50, 500), path=[64500, 1, 50, 61])
    network.announce("c", *BEHIND, path=[64502, 50, 60])
    network.announce("d", *BEHIND, path=[64503, 7, 8, 9, 60])
    burst(coded(network), many(10, 500) + BEHIND[:15])
    assert blamed(network) == {(1, 50)}
    assert exits(network, BEHIND) == {"d": 100}


def test_a_prefix_with_no_way_round_stays_where_it_is():
    network = network_with([64500, 1, 50])
    network.withdraw("b", *BEHIND[90:95])
    network.announce("b", *BEHIND[95:], path=[64501, 1, 50])
    burst(coded(network), BEHIND[:25])
    assert exits(network, BEHIND[90:]) == {"a": 10}


@pytest.mark.usefixtures("each_family")
def test_a_failed_router_is_blamed_as_a_set_of_its_links():
    network = network_with([64500, 1, 50])
    second = many(100, 500)
    network.announce("a", *second, path=[64500, 1, 51])
    network.announce("b", *second, path=[64501, 51])
    burst(coded(network), random.Random(1).sample(BEHIND + second, 25))
    assert blamed(network) == {(1, 50), (1, 51)}
    assert exits(network, BEHIND + second) == {"b": 200}
    assert exits(network, ELSEWHERE) == {"a": 300}


@pytest.mark.usefixtures("each_family")
def test_a_rule_that_the_burst_no_longer_supports_is_taken_out():
    network = network_with([64500, 1, 50])
    third = many(300, 500)
    network.announce("a", *third, path=[64500, 2])
    network.announce("b", *third, path=[64501, 2])
    burst(coded(network), BEHIND[:25])
    assert exits(network, BEHIND) == {"b": 100}
    network.withdraw("a", *third[:250])
    assert exits(network, BEHIND) == {"a": 100}
    assert exits(network, third) == {"b": 300}


def test_withdrawals_that_are_slow_or_of_unknown_prefixes_make_no_burst():
    network = network_with([64500, 50])
    network.withdraw("a", *many(500, 1000))
    for prefix in BEHIND[:60]:
        network.withdraw("a", prefix)
        network.run(1, step=1)
    assert network.engine.swift.inferences == 0


def test_the_rules_go_when_the_router_has_had_time_to_follow():
    network = network_with([64500, 50])
    burst(network, BEHIND)
    network.run(295, step=5)
    assert exits(network, BEHIND) == {"b": 100}
    network.run(20, step=5)
    assert not network.switch[Table.FAST_REROUTE]


@pytest.mark.usefixtures("each_family")
def test_when_the_peer_that_a_reroute_points_at_fails_its_rule_goes_in_the_same_batch():
    network = network_with([64500, 1, 50], other=[64501, 1, 50], peers="abc")
    network.announce("c", *BEHIND, path=[64502, 50])
    burst(coded(network), BEHIND[:25])
    assert exits(network, BEHIND) == {"c": 100}
    network.fail("a")
    assert exits(network, BEHIND) == {"c": 100}
    batches = len(network.urgent_batches)
    network.fail("c")
    assert exits(network, BEHIND) == {"b": 100}
    assert len(network.urgent_batches) == batches + 1


def test_a_link_near_the_threshold_does_not_make_the_router_relearn():
    network = Network("ab", extra=SWIFT)
    steady, wobbling = many(8), many(4, 8)
    network.announce("b", *steady, *wobbling, path=[64501, 50])
    network.announce("a", *steady, *wobbling, path=[64500, 50])
    next_hop = coded(network).router.routes[steady[0]].next_hop
    for _ in range(5):
        for change in network.withdraw, lambda *a: network.announce(*a, path=[64500, 50]):
            change("a", *wobbling)
            network.run(700, step=50)
            assert network.router.routes[steady[0]].next_hop == next_hop


@pytest.mark.usefixtures("each_family")
def test_a_short_pool_gives_up_the_smallest_links_first_and_no_backup_group():
    network = Network("ab", extra=SWIFT, router="max_virtual_next_hops = 12")
    blocks = [many(20 + 10 * n, 200 * n) for n in range(12)]
    for n, block in reversed(list(enumerate(blocks))):
        network.announce("a", *block, path=[64500, n + 1], settle=False)
        network.announce("b", *block, path=[64501, n + 1], settle=False)
    burst(coded(network), blocks[-1][:25])
    assert exits(network, blocks[-1]) == {"b": 130}
    assert network.said("Swift leaves out")
    network.fail("a")
    assert exits(network, [prefix for block in blocks for prefix in block]).keys() == {"b"}


def test_a_peer_that_flaps_without_end_fills_nothing():
    network = network_with([64500, 50])
    engine, sizes = network.engine, []
    for round_ in range(60):
        network.announce("a", *BEHIND, path=[64500, 1000 + round_])
        network.run(20, step=2)
        network.withdraw("a", *BEHIND)
        network.run(100, step=10)
        session = engine.neighbours[ADDRESSES["a"]].session
        held = session.crossings.known, engine.codes.carried, engine.swift.reroutes.by_cause
        sizes.append(
            sum(map(len, (*held, network.switch[Table.TAG], network.switch[Table.FAST_REROUTE])))
        )
    assert 0 < max(sizes[40:]) <= max(sizes[:20])


@pytest.mark.usefixtures("each_family")
def test_a_new_controller_keeps_link_codes_and_a_reroute_in_progress():
    network = network_with([64500, 1, 50])
    burst(network, BEHIND[:25])
    writes = len(network.writes)
    network.start_controller()
    assert network.writes[writes:] == []
    assert exits(network, BEHIND) == {"b": 100}


def test_tags_of_another_layout_keep_forwarding_and_are_never_matched_by_a_rule():
    network = network_with([64500, 1, 50])
    network.freeze_router()
    network.config = Network("ab", extra=SWIFT + "link_bits = 4").config
    network.start_controller()
    network.announce("a", *ELSEWHERE, path=[64500, 77], settle=False)
    network.announce("b", *ELSEWHERE, path=[64501, 77])
    coded(network).withdraw("a", *ELSEWHERE[:25])
    assert exits(network, BEHIND) == {"a": 100}
    assert network.said("another layout")


def test_without_swift_a_burst_moves_nothing():
    network = network_with([64500, 50], swift="enabled = false")
    burst(network, BEHIND[:50])
    assert exits(network, BEHIND) == {"a": 100}
    assert len(network.switch[Table.TAG]) == 1


def test_explain_predicts_each_failure():
    network = network_with([64500, 1, 50], other=[64501, 1, 50], peers="abc")
    network.announce("c", *BEHIND, path=[64502, 50])
    engine = coded(network).engine
    answer = explain(view_of(engine), "edge", first_address(BEHIND[0]) + 9)
    assert (answer["prefix"], answer["exit"]) == ("20.0.0.0/24", "a")
    assert [tuple(failure.values()) for failure in answer["failures"]] == [
        ("next hop a", "b"),
        ("link 64500-1", "c"),
        ("link 1-50", "c"),
    ]
    means = {field["field"]: field["means"] for field in answer["fields"]}
    assert (means["group"], means["link2"], means["backup2"], means["link3"]) == (
        "a then b",
        "1-50",
        "c",
        None,
    )


def test_a_census_that_is_far_off_is_no_pending_work():
    network = network_with([64500, 50])
    network.announce("b", *BEHIND, path=[64501, 98, 50])
    assert network.engine.swift.outdated
    assert network.engine.pending == 0
