"""Action communities. The expected results are read off arouteserver's table of them."""

import pytest

from supercharger.model.addresses import parse_prefix
from tests.sim.fabric import ALL_FORMS, Fabric, asn, participant
from tests.sim.network import IN_P, P

RS, A, B, C, D = 64496, *map(asn, "abcd")
WIDE = 4_200_000_005
PORTS = {"a": 1, "c": 3, "d": 4, "e": 5}


def five(extra="", **keys_of_a):
    members = [participant(name, port) for name, port in (("b", 2), ("c", 3), ("d", 4))]
    a, e = participant("a", 1, **keys_of_a), participant("e", 5, asn=WIDE)
    return Fabric(a, *members, e, extra=extra)


def marked(*communities):
    return {
        "communities": tuple(each[0] << 16 | each[1] for each in communities if len(each) == 2),
        "large_communities": tuple(each for each in communities if len(each) == 3),
    }


def told(fabric):
    routes = {name: fabric.route_for(port, IN_P) for name, port in PORTS.items()}
    return {name: route for name, route in routes.items() if route}


@pytest.mark.parametrize(
    ("communities", "receivers"),
    [
        ([(0, A)], "cde"),
        ([(RS, 0, A), (0, C)], "de"),
        ([(RS, 0, WIDE)], "acd"),
        ([(0, RS)], ""),
        ([(RS, 0, 0)], ""),
        ([(0, RS), (RS, A), (RS, 1, WIDE)], "ae"),
        ([(RS, 0, 0), (RS, C)], "c"),
        ([(RS, A)], "acde"),
        ([(0, RS), (RS, A), (RS, 0, A), (RS, C)], "c"),
        ([(0, 0), (0, 7), (7, 0, A), (7, 0, 0), (RS, RS)], "acde"),
    ],
)
def test_who_gets_a_route(communities, receivers):
    fabric = five()
    fabric.announce(2, P, **marked(*communities))
    assert "".join(told(fabric)) == receivers


@pytest.mark.parametrize(
    ("communities", "times"),
    [
        ([(65511, A), (65513, C)], [1, 3, 0, 0]),
        ([(RS, 102, WIDE)], [0, 0, 0, 2]),
        ([(65502, RS)], [2, 2, 2, 2]),
        ([(RS, 103, 0), (RS, 101, C)], [3, 1, 3, 3]),
        ([(65513, A), (65512, A)], [2, 0, 0, 0]),
        ([(65501, A), (RS, 104, 0)], [0, 0, 0, 0]),
    ],
)
def test_the_announcers_as_is_prepended(communities, times):
    fabric = five()
    fabric.announce(2, P, path=(7,), **marked(*communities))
    assert [route.as_path for route in told(fabric).values()] == [(B,) * n + (B, 7) for n in times]


def test_only_the_communities_that_were_meant_for_the_route_server_are_taken_out():
    others = (B, 1), (0, 9), (RS, 9), (RS, 0, 9), (65501, 9), (RS, 1000, 1), (B, 0, A)
    fabric = five()
    fabric.announce(2, P, **marked((0, C), (RS, RS), (RS, 101, D), (RS, 1, A), *others))
    route = told(fabric)["a"]
    assert marked(*others) == {key: getattr(route, key) for key in marked()}


def test_they_can_be_turned_off():
    fabric, given = five("[exchange]\naction_communities = false\n"), marked((0, RS), (65511, A))
    fabric.announce(2, P, path=(), **given)
    assert {(r.as_path, r.communities) for r in told(fabric).values()} == {
        ((B,), given["communities"])
    }
    assert len(told(fabric)) == 4


def test_a_withheld_best_route_hides_no_other_and_a_change_is_passed_on():
    fabric = five()
    fabric.announce(3, P, path=(7, 8))
    fabric.announce(2, P, path=(8,), **marked((0, A)))
    assert [fabric.exit_for(port, IN_P) for port in (1, 4)] == [3, 2]
    fabric.announce(2, P, path=(8,), **marked((0, D)))
    assert [fabric.exit_for(port, IN_P) for port in (1, 4)] == [2, 3]


@pytest.mark.parametrize("form", ALL_FORMS)
def test_a_withheld_route_is_no_backup_and_no_policy_steers_to_it(form):
    fabric = five(ALL_FORMS[form], outbound=[{"dst_port": 80, "to": "c"}])
    fabric.announce(2, P, path=())
    fabric.announce(4, P, path=(7, 8))
    fabric.announce(3, P, path=(8,))
    assert fabric.exit_for(1, IN_P, 80) == 3
    fabric.announce(3, P, path=(8,), **marked((0, A)))
    assert fabric.exit_for(1, IN_P, 80) == 2
    fabric.freeze()
    fabric.fail(2)
    assert [fabric.exit_for(port, IN_P, 80) for port in (1, 5)] == [4, 3]


def test_a_withheld_cover_is_no_backup():
    fabric = five()
    cover = parse_prefix("198.51.0.0/16")
    fabric.announce(3, cover, **marked((0, A)))
    fabric.announce(4, cover, path=(7, 8))
    fabric.announce(2, P)
    fabric.run(3)
    fabric.freeze()
    fabric.fail(2)
    assert [fabric.exit_for(port, IN_P) for port in (1, 5)] == [4, 3]


@pytest.mark.parametrize("form", ALL_FORMS)
def test_a_reroute_avoids_a_withheld_route(form):
    fabric = five(ALL_FORMS[form] + "min_prefixes = 1\n")
    fabric.announce(2, P, path=(7,))
    fabric.announce(3, P, path=(8, 9), **marked((RS, 0, A)))
    fabric.announce(4, P, path=(10, 11, 9))
    fabric.run(70, step=1)
    for (table, key), action in fabric.engine.swift.reroutes.if_failed((7, B)).items():
        fabric.switch[table][key] = action
    assert [fabric.exit_for(port, IN_P) for port in (1, 5)] == [4, 3]
