import itertools
from collections import Counter

import pytest

from supercharger.errors import InputError
from supercharger.model.addresses import format_prefix, parse_prefix, prefix_length
from supercharger_lab.inputs import generated, tables

A, B, C = ("192.0.2.1", 64500), ("192.0.2.2", 64501), ("192.0.2.3", 64502)
ONE, TWO, THREE = "198.51.100.0/24", "203.0.113.0/24", "198.18.0.0/15"


def route(peer, prefix, path=None, communities=""):
    address, asn = peer
    path = f"{asn} 64510" if path is None else path
    return f"TABLE_DUMP2|1|B|{address}|{asn}|{prefix}|{path}|IGP|{address}|0|0|{communities}|NAG||"


@pytest.fixture
def read(tmp_path):
    def read(*lines, warn=pytest.fail):
        file = tmp_path / "table.txt"
        file.write_text("\n".join(lines) + "\n")
        return tables.read(file, warn)

    return read


def test_the_two_largest_peers_are_played_and_the_larger_is_preferred(read):
    table = read(
        route(A, ONE),
        *(route(B, prefix) for prefix in (ONE, TWO)),
        *(route(C, prefix) for prefix in (ONE, TWO, THREE)),
    )
    assert (table.preferred.asn, table.backup.asn) == (64502, 64501)
    assert list(map(format_prefix, table.shared())) == [ONE, TWO]
    assert len(table.prefixes()) == 3


def test_prefixes_that_would_break_the_lab_are_left_out_with_a_warning(read):
    bad = ["0.0.0.0/0", "10.0.0.0/24", "8.0.0.0/6", "127.0.0.0/8", "224.0.0.0/4", "240.1.0.0/16"]
    warnings = []
    table = read(*(route(peer, p) for peer in (A, B) for p in (ONE, *bad)), warn=warnings.append)

    assert list(map(format_prefix, table.prefixes())) == ["0.0.0.0/0", ONE]
    assert ["left out 5" in warning for warning in warnings] == [True]


def test_the_router_takes_an_as_number_that_is_in_no_path(read):
    assert read(route(A, ONE, "64500 64496"), route(B, ONE, "64501 {64497,64510}")).asn == 64498


def test_routes_are_made_acceptable_to_an_ebgp_neighbour(read):
    table = read(route(A, ONE, "64510 0 64511", "65535:0 64500:7"), route(B, ONE))
    attributes = table.preferred.routes[parse_prefix(ONE)]
    assert attributes.as_path == (64500, 64510, 64511)
    assert attributes.communities == (64500 << 16 | 7,)


def test_a_withdrawn_route_is_not_played(read):
    lines = [route(peer, prefix) for peer in (A, B) for prefix in (ONE, TWO)]
    table = read(*lines, f"BGP4MP|2|W|{A[0]}|{A[1]}|{TWO}")
    assert table.shared() == [parse_prefix(ONE)]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [([route(A, ONE)], "only one"), ([route(A, ONE), route(B, TWO)], "no prefix in common")],
)
def test_a_table_that_cannot_fail_over_is_refused(read, lines, cause):
    with pytest.raises(InputError, match=rf"table\.txt.*{cause}"):
        read(*lines)


@pytest.mark.parametrize("size", [1, 2, 777])
def test_a_generated_table_has_the_size_asked_for_and_follows_its_seed(size):
    table = generated.generate(size, seed=1)
    assert len(table.shared()) == len(table.prefixes()) == size
    assert table == generated.generate(size, seed=1) != generated.generate(size, seed=2)


def test_a_generated_table_is_shaped_like_a_real_one():
    routes = generated.generate(20_000).preferred.routes
    paths = [attributes.as_path for attributes in routes.values()]
    links = Counter(link for path in paths for link in itertools.pairwise(path))

    assert all(map(tables.is_routable, routes))
    assert 0.5 < sum(prefix_length(prefix) == 24 for prefix in routes) / len(routes) < 0.7
    assert 4 < len(routes) / len(set(paths)) < 15
    assert 3.5 < sum(map(len, paths)) / len(paths) < 5.5
    assert links.most_common(1)[0][1] > len(routes) / 10
    assert len(links) > len(routes) / 20
