"""Each step of RFC 4271, section 9.1.2, outweighs all that come after it."""

from itertools import permutations
from types import SimpleNamespace

import pytest

from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.decision import best, best_and_backups, losers
from supercharger.model.routes import LLGR_STALE, Attributes

# The better value first.
STEPS = {
    "communities": ((), (LLGR_STALE,)),
    "local_pref": (101, 100),
    "path": ((64500,), (64500, 64510)),
    "origin": (0, 1),
    "med": (1, 2),
    "internal": (False, True),
    "router_id": (1, 2),
    "address": (1, 2),
}


def route(hop=None, **given):
    facts = SimpleNamespace(**{step: values[0] for step, values in STEPS.items()} | given)
    session = SimpleNamespace(neighbour=facts, router_id=facts.router_id)
    attributes = Attributes(0, facts.path, facts.origin, facts.med, None, facts.communities)
    return Route(session, attributes, facts.local_pref, hop or object())


@pytest.mark.parametrize("meds", [(1, 2), (None, 1), (None, None)], ids=str)
def test_a_step_outweighs_all_later_ones(meds):
    steps = list((STEPS | {"med": meds}).items())
    for index, (step, (better, worse)) in enumerate(steps):
        if better == worse:
            continue
        tied = {name: values[0] for name, values in steps}
        winner = route(**tied | {name: values[1] for name, values in steps[index + 1 :]})
        loser = route(**tied | {step: worse})

        for routes in permutations([winner, loser]):
            assert best(routes) is winner, step
            assert list(losers(routes)) == [loser], step


@pytest.mark.parametrize(
    ("one", "other", "compared"),
    [
        ((64500, 64510), (64500, 64511), True),
        ((64500, 64510), (64501, 64510), False),
        ((), (), True),
        (((64500, 64501),), ((64502, 64503),), True),
        (((64500, 64501),), (1,), False),
    ],
)
def test_med_is_compared_only_between_routes_from_one_as(one, other, compared):
    low_med, low_id = route(path=one, med=1, router_id=2), route(path=other, med=2, router_id=1)

    for routes in permutations([low_med, low_id]):
        assert best(routes) is (low_med if compared else low_id)


def test_backups_are_the_best_routes_by_other_next_hops():
    routes = [route(hop, local_pref=9 - rank) for rank, hop in enumerate("aabcb")]

    chosen = [[each.hop for each in best_and_backups(routes[::-1], n)] for n in (1, 2, 9)]

    assert chosen == [["a"], ["a", "b"], ["a", "b", "c"]]


def test_a_sweep_that_is_asked_for_during_another_follows_it_and_news_overtakes_both():
    backlog = Backlog([1, 2, 3])
    backlog.sweep()
    assert (backlog.take(2), len(backlog)) == ([1, 2], 1)

    backlog.sweep()
    backlog.add([7, 8, 9, 7])
    assert len(backlog) == 7
    assert (backlog.take(2), len(backlog)) == ([7, 8], 5)
    backlog.add([6])
    assert [backlog.take(2) for _ in range(4)] == [[9, 3], [6, 1], [2, 3], []]
    assert not backlog
