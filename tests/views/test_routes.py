"""The filters of `show routes`."""

import pytest

from supercharger.model.addresses import format_address, format_prefix, parse_address
from supercharger.model.routes import format_path
from tests.core.exchange.test_exchange import running
from tests.sim.fabric import INDEX_FORM
from tests.sim.families import far6, in_ipv6
from tests.sim.network import IN_P, Network, P, Q, many, multihomed
from tests.views.test_show import beside

AROUND_P, OURS = "198.51.0.0/16", "192.0.2.0/24"


@pytest.fixture
def network():
    network = multihomed()
    network.announce("b", AROUND_P, path=[64501, 64511], communities=(64501 << 16 | 100,))
    network.announce("a", Q, path=[64500, 64505, 64511], large_communities=((64500, 1, 2),))
    network.announce("a", "198.51.100.0/25", path=[64500, 64496])  # A loop, and so rejected.
    network.announce("edge", OURS)
    return network


def found(answer):
    return {row["prefix"]: "".join(r["peer"] for r in row["routes"]) for row in answer["routes"]}


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ("198.51.100.200", {P: "ab"}),
        (IN_P, {P: "ab", "198.51.100.0/25": ""}),
        ("198.51.1.1", {AROUND_P: "b"}),
        ("9.9.9.9", {}),
        ("--from b", {P: "b", AROUND_P: "b"}),
        (f"{Q} --from b", {}),
        ("--from edge", {OURS: "edge"}),
        ("--from a --rejected", {"198.51.100.0/25": ""}),
        ("--path '* 64511'", {AROUND_P: "b", Q: "a"}),
        (f"{IN_P} --path '* 64511'", {AROUND_P: "b"}),
        ("--community 64501:*", {AROUND_P: "b"}),
        ("--community 64500:1:2", {Q: "a"}),
        ("--to edge --from a", {P: "a", Q: "a"}),
        ("--to a", {OURS: "edge"}),
    ],
)
def test_a_filter_keeps_the_routes_that_fit(operator, network, filters, expected):
    assert found(operator.asks(network, f"show routes {filters}")) == expected


@pytest.mark.parametrize("name", ["edge", "b"])
def test_what_is_said_to_be_sent_is_what_the_neighbour_has(operator, network, name):
    rows = operator.asks(network, f"show routes --to {name}")["routes"]
    shown = {row["prefix"]: (row["next_hop"], row["routes"][0]["as_path"]) for row in rows}
    held = network.listeners[name].routes.items()
    assert shown and shown == {
        format_prefix(p): (format_address(a.next_hop), format_path(a.as_path)) for p, a in held
    }


def test_a_participant_is_said_to_be_sent_what_it_has(operator):
    fabric = running(INDEX_FORM)
    rows = operator.asks(fabric, "show routes --to a")["routes"]
    assert rows
    for row in rows:
        held = fabric.route_for(1, row["prefix"].partition("/")[0])
        assert format_address(held.next_hop) == row["next_hop"]


def test_a_participants_routes_are_found_from_its_own_point_of_view_too(operator):
    fabric = running(INDEX_FORM)
    own = found(operator.asks(fabric, "show routes --from b --participant b"))
    assert own and own == found(operator.asks(fabric, "show routes --from b"))


def test_beside_the_router_its_copies_are_known_and_its_exports_are_not(operator):
    site = beside()
    link = operator.asks(site, "show links")["links"][1]["name"]
    assert list(found(operator.asks(site, "show routes --to edge"))) == [P]
    (row,) = operator.asks(site, f"show routes --from {link}")["routes"]
    assert len(row["routes"]) == 1
    assert "only the router knows" in operator.is_refused(site, f"show routes --to {link}")


def test_an_ipv6_address_finds_its_prefix(operator):
    with in_ipv6():
        address = format_address(far6(parse_address(IN_P)))
        (row,) = operator.asks(multihomed(), f"show routes {address} --from b")["routes"]
    assert ":" in row["prefix"] and [route["peer"] for route in row["routes"]] == ["b"]


def test_the_limit_counts_only_what_fits(operator):
    network = Network("ab")
    network.announce("a", *many(500))
    network.announce("b", *many(3, 497))
    assert not operator.asks(network, "show routes --from b --limit 3")["more"]
    answer = operator.asks(network, "show routes --from b --limit 2")
    assert answer["more"] and len(answer["routes"]) == 2


@pytest.mark.parametrize(
    ("filters", "cause"),
    [
        ("--path _64510_", "no regular expression"),
        ("--community 1:99999", "not a community"),
        ("--from z", "There are: edge, a, b"),
        ("--to a --rejected", "sent to nobody"),
        ("1.2.3", "1.2.3"),
    ],
)
def test_a_wrong_filter_is_refused_with_its_cause(operator, filters, cause):
    assert cause in operator.is_refused(multihomed(), f"show routes {filters}")
