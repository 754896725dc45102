"""A verdict on a few withdrawals: only where they leave no doubt, and only while more come."""

import pytest

from supercharger.model.addresses import first_address
from tests.sim.network import ASNS, Network, many

PREFIXES = many(400)


def site(behind=lambda index: [1000 + index % 40], **keys):
    """All of a's prefixes cross its link to AS 7, and b has a way round."""
    keys = {"min_prefixes": 50, "burst_start": 200, "infer_every": 300, "infer_early": 40} | keys
    network = Network("ab", extra="[swift]" + "".join(f"\n{k} = {v}" for k, v in keys.items()))
    for index, prefix in enumerate(PREFIXES):
        network.announce("a", prefix, path=[ASNS["a"], 7, *behind(index)], settle=False)
        network.announce("b", prefix, path=[ASNS["b"], 8, 9, *behind(index)], settle=False)
    network.run(3)
    network.freeze_router()
    return network


def exit_of_the_rest(network):
    return network.exit_for(first_address(PREFIXES[-1]))


@pytest.mark.parametrize(
    "behind",
    [lambda index: [1000 + index], lambda index: [1000 + index % 4]],
    ids=["many links behind", "a few, each hit by its share"],
)
def test_withdrawals_from_all_over_a_link_move_the_rest_at_infer_early(behind):
    network = site(behind)
    network.withdraw("a", *PREFIXES[:39])
    assert exit_of_the_rest(network) == "a"
    network.withdraw("a", PREFIXES[39])
    assert exit_of_the_rest(network) == "b"


@pytest.mark.parametrize(
    "doubt",
    [
        {"behind": lambda index: [1000 + index % 19 if index < 200 else 2000]},
        {"behind": lambda index: [1000 + index % 3 if 0 < index < 100 else 2000]},
        {"behind": lambda index: [1000 if index < 21 else 1000 + index]},
        {"behind": lambda index: [1000 + index % 40, 2000 if index < 41 else 3000]},
        {"infer_every": 401},
        {"infer_early": 0},
    ],
    ids=[
        "a few links behind, and the largest is untouched",
        "the largest has lost just one",
        "one link behind has most",
        "all lead to one AS further on",
        "too small for a burst",
        "turned off",
    ],
)
def test_withdrawals_that_leave_a_doubt_move_nothing(doubt):
    network = site(**doubt)
    network.withdraw("a", *PREFIXES[:41])
    assert exit_of_the_rest(network) == "a"


def test_a_trickle_is_no_early_evidence():
    network = site()
    for start in range(0, 90, 30):
        network.withdraw("a", *PREFIXES[start : start + 30])
        network.run(1.5)
        assert exit_of_the_rest(network) == "a"


@pytest.mark.parametrize(("in_all", "then"), [(41, "a"), (299, "a"), (300, "b")])
def test_an_early_verdict_falls_unless_the_burst_bears_it_out(in_all, then):
    network = site()
    network.withdraw("a", *PREFIXES[:40])
    network.run(0.75)
    network.withdraw("a", *PREFIXES[40:in_all])
    network.run(0.75)
    assert exit_of_the_rest(network) == "b"
    network.run(0.75)
    assert exit_of_the_rest(network) == then
