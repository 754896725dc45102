import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.errors import InputError
from supercharger.model.addresses import (
    contains,
    first_address,
    last_address,
    make_prefix,
    parse_address,
    parse_prefix,
    prefix_length,
)
from supercharger.model.routes import Attributes
from supercharger_lab.inputs import flows, generated
from supercharger_lab.inputs.tables import Feed, Table

BASE = parse_address("198.51.100.0")


def longest_match(table, address):
    return max((prefix for prefix in table if contains(prefix, address)), key=prefix_length)


def prefixes(*texts):
    return sorted(map(parse_prefix, texts))


@given(st.sets(st.builds(make_prefix, st.integers(BASE, BASE + 31), st.integers(27, 32))))
def test_an_own_address_is_found_exactly_where_there_is_one(chosen):
    table = sorted(chosen)
    for prefix in table:
        inside = range(first_address(prefix), last_address(prefix) + 1)
        own = [address for address in inside if longest_match(table, address) == prefix]
        assert flows.own_address(prefix, table) in (own or [None])


def test_flows_include_both_ends_and_each_probes_its_own_prefix():
    table = generated.generate(2000).prefixes()
    chosen = flows.choose(table, table, 100)

    assert len({flow.prefix for flow in chosen}) == 100
    assert (chosen[0].prefix, chosen[-1].prefix) == (table[0], table[-1])
    assert all(longest_match(table, flow.address) == flow.prefix for flow in chosen)
    assert chosen == flows.choose(table, table, 100)


def test_a_hidden_prefix_is_passed_over_and_a_small_table_still_gets_all_its_flows():
    table = prefixes("192.0.2.0/24", "192.0.2.0/25", "192.0.2.128/25")
    chosen = flows.choose(table, table, 10)

    assert len(chosen) == 10
    assert {flow.prefix for flow in chosen} == set(table[1:])


def test_a_table_with_nothing_to_probe_is_refused():
    table = prefixes("192.0.2.0/24", "192.0.2.0/25", "192.0.2.128/25")
    with pytest.raises(InputError, match="hidden"):
        flows.choose(table[:1], table, 10)


def two_peers(preferred, backup):
    feeds = (
        Feed(1, dict.fromkeys(prefixes(*each), Attributes(0, (1,)))) for each in (preferred, backup)
    )
    return Table("rib.txt", 64496, *feeds)


@pytest.mark.parametrize(
    ("cover", "probed"),
    [
        ("198.51.0.0/16", ["192.0.2.0/24", "198.51.100.0/24"]),
        ("0.0.0.0/0", ["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"]),
        ("198.51.100.0/25", ["192.0.2.0/24"]),
    ],
)
def test_flows_go_to_all_that_the_router_alone_recovers(cover, probed):
    preferred = "0.0.0.0/0", "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"

    chosen = flows.across(two_peers(preferred, ["192.0.2.0/24", cover]), 10)

    assert sorted({flow.prefix for flow in chosen}) == prefixes(*probed)


@pytest.mark.parametrize("seed", range(3))
def test_a_generated_table_has_prefixes_with_one_route_and_a_few_flows_meet_one(seed):
    table = generated.with_single_routes(generated.generate(2000, seed), seed)
    backup = table.backup.routes
    single = table.preferred.routes.keys() - backup.keys()

    assert (len(table.prefixes()), len(single)) == (2000, 31)
    for prefix in single:
        assert any(c < prefix and contains(c, first_address(prefix)) for c in backup)
    assert single & {flow.prefix for flow in flows.across(table, 3)}
