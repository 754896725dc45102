"""The formulas against the tables of Bianco et al."""

import pytest

from supercharger.planning import proactive
from supercharger.planning.pop import POPS, Pop, Traffic
from supercharger.planning.reactive import RULES_PER_FLOW, Application, flow_cost

FWD, IFWD = Application

networks = pytest.mark.parametrize(("n", "e", "p"), [(3, 2, 3), (11, 14, 6), (145, 194, 10.5)])


@networks
def test_table_2(n, e, p):
    assert flow_cost(FWD, n, e, p).by_type == {
        "packet_in": (4 * p, 2 * e + 3 * p),
        "packet_out": (4 * p, n + 3 * p),
        **dict.fromkeys(("flow_mod", "barrier_request", "barrier_reply"), (3 * p, 3 * p)),
    }


@networks
def test_table_4(n, e, p):
    assert flow_cost(IFWD, n, e, p).by_type == {
        "packet_in": (p + 3, 2 * e + 3),
        "packet_out": (p + 3, n + 3),
        **dict.fromkeys(("flow_mod", "barrier_request", "barrier_reply"), (2 * p, 2 * p)),
    }


@networks
def test_table_5(n, e, p):
    assert flow_cost(FWD, n, e, p).messages == (17 * p, 2 * e + n + 15 * p)
    assert flow_cost(IFWD, n, e, p).messages == (8 * p + 6, 2 * e + n + 6 * p + 6)
    assert (RULES_PER_FLOW[FWD], RULES_PER_FLOW[IFWD]) == (3, 2)


def test_bytes_follow_table_6():
    writes = 9 * (146 + 74 + 74)
    assert flow_cost(FWD, 3, 2, 3).bytes == (12 * (98 + 104) + writes, 13 * 98 + 12 * 104 + writes)


def test_the_default_pops_are_those_of_table_7():
    small, *_, large = map(Pop, POPS)
    assert (small.users, small.nodes, small.links) == (65_536, 6, 10)
    assert (large.users, large.nodes, large.links) == (1_048_576, 36, 70)
    assert [large.cost(FWD, traffic).messages for traffic in Traffic] == [(34, 206), (51, 221)]


@pytest.mark.parametrize(("application", "access", "core"), [(FWD, 3, 1.5), (IFWD, 2, 1)])
def test_table_8(application, access, core):
    alpha, k, users = 0.09, 32_768, 262_144
    external = {
        "access_router": access * alpha * k,
        "intermediate_switch": core * alpha * users,
        "border_router": core * alpha * users,
    }
    local = external | {"border_router": 0}
    assert Pop(64).rules(application, Traffic.EXTERNAL) == pytest.approx(external)
    assert Pop(64).rules(application, Traffic.LOCAL) == pytest.approx(local)


def test_a_router_that_is_not_full_still_counts_and_holds_only_its_users():
    assert Pop(1, 101, 50).access_routers == 3
    assert Pop(1, 10, 50, 1).rules(FWD, Traffic.LOCAL)["access_router"] == 30


@pytest.mark.parametrize(("peers", "prefixes"), [(2, 10), (2, 1000), (5, 20), (23, 1000)])
def test_a_failure_costs_a_write_for_each_other_peer_whatever_the_table(peers, prefixes):
    ours = proactive.measure_generated(peers, pytest.fail, prefixes)
    assert (ours["peers"], ours["prefixes"]) == (peers, prefixes)
    assert ours["writes_per_failure"] == peers - 1
