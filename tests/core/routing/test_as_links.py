import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.core.routing.as_links import MAX_LINKS, Crossings, crosses, distance_from


def links(path):
    return [(crossing.near, crossing.far) for crossing in Crossings().on(tuple(path))]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ([], []),
        ([1, 1, 1, 2, 2, 3], [(1, 2), (2, 3)]),
        ([1, 2, (3, 4), 5], [(1, 2)]),
        ([1, 2, 3, 666, 3], [(1, 2), (2, 3)]),
        ([1, 4_200_000_000, 65536], [(1, 4_200_000_000), (4_200_000_000, 65536)]),
        (range(1, 700), [(n, n + 1) for n in range(1, MAX_LINKS + 1)]),
    ],
)
def test_only_ases_that_really_are_neighbours_make_a_link(path, expected):
    assert links(path) == expected


AS = st.integers(1, 6)


@given(st.lists(AS | st.tuples(AS, AS), max_size=8).map(tuple))
def test_a_path_never_counts_as_a_way_round_one_of_its_own_links(path):
    for near, far in links(path):
        assert near != far and crosses(path, (near, far))
        assert distance_from(path, near, far) == distance_from(path, far, near) == -1


@pytest.mark.parametrize(
    ("path", "distance"),
    [((7, 8), 3), ((7, 2), 2), ((1, 8), 1), ((1, 7, 2), 0), ((1, 1, 2), -1), ((7, (1, 2)), -1)],
)
def test_how_clear_a_path_stays_of_the_link_1_2(path, distance):
    assert distance_from(path, 1, 2) == distance
