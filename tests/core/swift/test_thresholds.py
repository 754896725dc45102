"""What each of Swift's keys does, on both sides of its boundary."""

import json

import pytest

from supercharger.core.swift import reroutes
from supercharger.model.addresses import first_address
from tests.cli import served
from tests.sim.network import ASNS, Network, many

KEYS = {"min_prefixes": 10, "burst_start": 10, "infer_every": 10, "burst_end": 2}
ONE, TWO, THREE = many(40), many(40, 100), many(40, 200)


def site(links, peers="ab", **keys):
    """`links` has the prefixes behind each neighbour of a's AS. The others have their own way."""
    section = "".join(f"\n{key} = {value}" for key, value in (KEYS | keys).items())
    network = Network(peers, extra="[swift]" + section + "\n[timers]\ntag_grace_s = 5")
    for far, block in links.items():
        add(network, far, block)
    network.run(3)
    return network


def add(network, far, block, backup="b"):
    for peer in "a", backup:
        network.announce(peer, *block, path=[ASNS[peer], far], settle=False)


def exit_of(network, block):
    return network.exit_for(first_address(block[-1]))


def moves(network, block, count=10):
    """Whether a burst takes the rest of this block along."""
    network.freeze_router()
    network.withdraw("a", *block[:count])
    return exit_of(network, block) != "a"


def shown(network, folder):
    return json.loads(served.run(network, folder, ["show", "reroutes", "--json"]).stdout)


def coded(network, folder):
    return {row["link"][0]: row["prefixes"] for row in shown(network, folder)["coded_links"]}


@pytest.mark.parametrize("infer_every", [1, 10])
def test_each_burst_opens_at_burst_start_exactly(infer_every):
    network = site({1: ONE, 2: TWO, 3: THREE}, infer_every=infer_every)
    network.freeze_router()
    for block in ONE, TWO, THREE:
        for prefix in block[:9]:
            network.withdraw("a", prefix)
            network.run(0.25)
        assert exit_of(network, block) == "a"
        network.withdraw("a", block[9])
        assert exit_of(network, block) == "b"
        network.run(15, step=5)


@pytest.mark.parametrize("window_s", [2, 6])
@pytest.mark.parametrize(("late_s", "burst"), [(0, True), (0.25, False)])
def test_only_withdrawals_within_the_window_add_up(window_s, late_s, burst):
    network = site({1: ONE}, window_s=window_s)
    assert not moves(network, ONE, 5)
    network.run(window_s + late_s)
    network.withdraw("a", *ONE[5:10])
    assert exit_of(network, ONE) == ("b" if burst else "a")


@pytest.mark.parametrize(("at_a_time", "inferred"), [(3, True), (2, False)])
def test_a_burst_stays_open_while_the_window_holds_burst_end(at_a_time, inferred):
    network = site({1: ONE}, infer_every=25, burst_end=3, window_s=2)
    assert not moves(network, ONE)
    for start in range(10, 30, at_a_time):
        network.run(2)
        network.withdraw("a", *ONE[start : start + at_a_time])
    assert exit_of(network, ONE) == ("b" if inferred else "a")


def test_once_a_link_has_lost_everything_the_next_withdrawals_are_another_failure():
    network = site({1: ONE, 2: TWO})
    assert moves(network, ONE, 40)
    network.withdraw("a", *TWO[:10])
    assert (exit_of(network, ONE), exit_of(network, TWO)) == ("b", "b")


@pytest.mark.parametrize(("min_share", "blamed"), [(0.6, True), (0.61, False)])
def test_a_link_needs_min_share_of_the_burst(min_share, blamed):
    network = site({1: ONE}, min_share=min_share)
    network.announce("a", *TWO, path=[ASNS["a"]])
    network.freeze_router()
    network.withdraw("a", *TWO[:4], *ONE[:6])
    assert exit_of(network, ONE) == ("b" if blamed else "a")


def test_show_reroutes_has_the_evidence(tmp_path):
    network = site({1: ONE})
    network.announce("a", *TWO, path=[ASNS["a"]])
    network.withdraw("a", *TWO[:2])
    network.run(1)
    network.withdraw("a", *ONE[:8], settle=False)
    network.now += 0.5
    network.settle()
    network.withdraw("a", *ONE[8:11])
    (row,) = shown(network, tmp_path)["reroutes"]
    expected = {
        "peer": "a",
        "link": [ASNS["a"], 1],
        "withdrawals": 10,
        "burst_withdrawals": 13,
        "burst_open": True,
        "burst_share": 8 / 10,
        "withdrawn_share": 8 / 40,
        "score": round((0.8**3 * 0.2) ** (1 / 4), 3),
        "prefixes": 40,
        "rules": 1,
        "next_hops": ["b"],
        "inferred_after_ms": 1000,
        "installed_after_ms": 1500,
    }
    assert {key: row[key] for key in expected} == expected
    assert network.said("a: 10 withdrawals point to a failure of 64500-1; rerouting 40 prefixes")


@pytest.mark.parametrize("hold_s", [20, 50])
def test_a_reroute_outlasts_its_burst_by_reroute_hold_s(hold_s):
    network = site({1: ONE}, reroute_hold_s=hold_s, window_s=2)
    assert moves(network, ONE)
    network.withdraw("a", ONE[10])
    network.run(2 + hold_s - 1, step=1)
    assert not network.said("is over")
    network.run(3, step=1)
    assert exit_of(network, ONE) == "a"
    assert network.said("the reroute around 64500-1 is over")


@pytest.mark.parametrize(("size", "protected"), [(19, False), (20, True)])
def test_a_link_needs_min_prefixes_for_a_code(size, protected):
    assert moves(site({1: many(size)}, min_prefixes=20), many(size)) == protected


@pytest.mark.parametrize(("depth", "protected"), [(1, False), (2, True)])
def test_a_link_is_protected_up_to_the_depth(depth, protected):
    network = site({}, depth=depth)
    network.announce("a", *ONE, path=[ASNS["a"], 1, 2])
    network.announce("a", *TWO, path=[ASNS["a"], 1, 3])
    network.announce("b", *ONE, *TWO)
    network.run(3)
    assert moves(network, ONE) == protected


def test_the_codes_go_to_the_links_with_the_most_prefixes(tmp_path):
    sizes = {1: 20, 2: 50, 3: 30, 4: 15, 5: 40}
    network = site({far: many(size, 100 * far) for far, size in sizes.items()}, link_bits=2)
    assert coded(network, tmp_path) == {2: 50, 3: 30, 5: 40}


def test_a_link_with_no_other_route_gets_no_code(tmp_path):
    network = site({1: ONE})
    network.announce("a", *TWO, path=[ASNS["a"], 2])
    network.run(5)
    assert coded(network, tmp_path) == {1: 40}


@pytest.mark.parametrize(("size", "displaces"), [(79, False), (80, True)])
def test_a_link_takes_anothers_code_with_twice_its_prefixes(size, displaces):
    network = site({1: ONE}, link_bits=1)
    add(network, 2, many(size, 100))
    network.run(30, step=1)
    assert moves(network, many(size, 100)) == displaces
    network.run(15, step=5)
    assert moves(network, ONE) != displaces


@pytest.mark.parametrize(("left", "keeps"), [(10, True), (9, False)])
def test_a_code_goes_after_code_hold_s_below_half_the_threshold(left, keeps, tmp_path):
    network = site({1: ONE}, min_prefixes=20, code_hold_s=30, burst_start=100)
    network.withdraw("a", *ONE[left:])
    network.withdraw("b", *ONE[left:])
    network.run(28, step=1)
    assert list(coded(network, tmp_path)) == [1]
    network.run(8, step=1)
    assert list(coded(network, tmp_path)) == ([1] if keeps else [])


def test_no_code_changes_during_a_burst(tmp_path):
    network = site({1: ONE})
    assert moves(network, ONE)
    add(network, 2, TWO)
    network.run(8)
    assert list(coded(network, tmp_path)) == [1]
    network.run(6)
    assert list(coded(network, tmp_path)) == [1, 2]


def test_a_link_with_no_number_for_a_backup_keeps_that_backups_failover():
    network = site({}, peers="abc", backup_bits=1)
    add(network, 1, ONE)
    add(network, 1, TWO, backup="c")
    network.run(3)
    moves(network, ONE)
    assert (exit_of(network, ONE), exit_of(network, TWO)) in [("b", "a"), ("a", "c")]
    network.fail("a")
    assert (exit_of(network, ONE), exit_of(network, TWO)) == ("b", "c")


def test_with_no_number_left_a_prefix_takes_a_backup_that_has_one():
    network = site({1: ONE}, peers="acb", backup_bits=1)
    for backup in "bc":
        add(network, 1, TWO, backup)
    network.run(3)
    assert moves(network, ONE)
    assert exit_of(network, TWO) == "b"


@pytest.mark.parametrize("order", ["bc", "cb"])
def test_of_two_failed_links_the_nearer_one_decides(order):
    """The way round the further link crosses the nearer one."""
    network = site({}, peers="a" + order)
    a, near, far = ASNS["a"], many(60, 300), many(60, 400)
    for peer, block, path in [
        ("a", ONE, [a, 1, 2, 3, 4]),
        ("a", near, [a, 1, 2]),
        ("a", far, [a, 9, 3, 4]),
        ("a", many(200, 500), [a, 1]),
        ("a", many(200, 700), [a, 9, 3]),
        ("b", ONE, [ASNS["b"], 1, 2, 4]),
        ("c", ONE, [ASNS["c"], 3, 5, 4]),
    ]:
        network.announce(peer, *block, path=path)
    network.run(3)
    assert not moves(network, far)
    assert exit_of(network, ONE) == "b"
    network.run(15, step=5)
    network.withdraw("a", *near[:10])
    assert exit_of(network, ONE) == "c"


def test_links_in_a_row_with_the_same_prefixes_are_all_blamed(tmp_path):
    network = site({})
    network.announce("a", *ONE, path=[ASNS["a"], 1, 2, 3])
    network.announce("a", *TWO, path=[ASNS["a"], 1])
    network.withdraw("a", *ONE[:10])
    assert sorted(row["link"] for row in shown(network, tmp_path)["reroutes"]) == [[1, 2], [2, 3]]


def test_links_into_one_as_are_blamed_together():
    network = site({})
    for near, block in (1, ONE), (2, TWO):
        network.announce("a", *block, path=[ASNS["a"], near, 50])
        network.announce("a", *many(100, 500 * near), path=[ASNS["a"], near])
        network.announce("b", *block, *many(100, 500 * near))
    network.run(3)
    network.freeze_router()
    network.withdraw("a", *ONE[:5], *TWO[:5])
    blocks = ONE, TWO, many(100, 500), many(100, 1000)
    assert [exit_of(network, block) for block in blocks] == list("bbaa")


def test_endless_failures_of_small_links_push_no_working_reroute_out(tmp_path, monkeypatch):
    monkeypatch.setattr(reroutes, "MAX_REROUTES", 4)
    network = site({1: ONE}, burst_start=2, infer_every=2, burst_end=1)
    small = {far: many(2, 2 * far) for far in range(100, 110)}
    for far, block in small.items():
        network.announce("a", *block, path=[ASNS["a"], far])
    assert moves(network, ONE, 40)
    for block in small.values():
        network.withdraw("a", *block)
    assert [row["link"][1] for row in shown(network, tmp_path)["reroutes"]] == [1, 107, 108, 109]
    assert exit_of(network, ONE) == "b"


def test_a_new_controller_goes_on_moving_a_third_partys_traffic():
    network = site({})
    network.announce("a", *ONE, path=[ASNS["a"], 1], via="x")
    network.announce("b", *ONE)
    network.run(3)
    moves(network, ONE)
    network.start_controller(sessions=False)
    assert exit_of(network, ONE) == "b"
