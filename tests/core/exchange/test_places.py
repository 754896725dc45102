"""Which superset a tag names, and what that costs in policy entries."""

import pytest

from supercharger.core.exchange.supersets import Supersets
from supercharger.core.tags.layout import MASK, SUPERSET, Layout, WideLayout


def bits(*targets):
    return sum(1 << target for target in targets)


@pytest.fixture(params=[Layout, WideLayout])
def supersets(request):
    """Two supersets, of three targets each."""
    return Supersets(request.param({MASK: 3, SUPERSET: 1}))


def served(supersets, *targets):
    encoded = supersets.encode(bits(*targets))
    return {target for target in targets if encoded[1] >> target & 1}


def test_a_second_superset_is_begun_only_when_the_first_is_full_and_there_is_no_third(supersets):
    for targets in (1,), (1, 2), (3,), (2, 3):
        assert served(supersets, *targets) == set(targets)
    assert supersets.places == [[1, 2, 3]]

    assert served(supersets, 3, 4) == {3, 4}
    assert served(supersets, 4, 5, 6) == {4, 5}
    assert served(supersets, 7) == set()
    assert supersets.places == [[1, 2, 3], [3, 4, 5]]
    assert [len(list(supersets.matches(target))) for target in (1, 3, 7)] == [1, 2, 0]


def test_of_two_supersets_with_room_the_one_that_needs_fewer_new_entries_is_used(supersets):
    supersets.adopt([[1], [2]])

    assert served(supersets, 2, 3) == {2, 3}
    assert supersets.places == [[1], [2, 3]]


def test_a_freed_place_is_used_again_and_the_others_stay_where_they_are(supersets):
    supersets.adopt([[1, 2, 3]])
    before = supersets.encode(bits(1, 3))

    supersets.keep_only(bits(1, 3))

    assert served(supersets, 1, 4) == {1, 4}
    assert supersets.places == [[1, 4, 3]]
    assert supersets.encode(bits(1, 3)) == before
    assert served(supersets, 2) == {2}
    assert supersets.places == [[1, 4, 3], [2]]


def test_policies_are_written_again_just_when_a_place_changes(supersets):
    changes = []
    supersets.on_change = lambda: changes.append(list(supersets.places[0]))

    assert supersets.encode(0) == (0, 0)
    for targets in (1, 2), (2,), (1,):
        supersets.encode(bits(*targets))
    supersets.keep_only(bits(1, 2))
    supersets.keep_only(bits(2))

    assert supersets.encode(0) == (0, 0)
    assert changes == [[1, 2], [0, 2]]


@pytest.mark.parametrize("layout", [Layout, WideLayout])
def test_a_later_controller_reads_from_a_tag_what_was_put_in(layout):
    layout = layout({"before": 37, MASK: 3, SUPERSET: 1})
    first, later = Supersets(layout), Supersets(layout)
    encoded = [first.encode(bits(*some)) for some in ((1, 2, 3), (2,), (4, 5), (5,), ())]

    later.adopt(first.places)

    assert [later.decode(layout.pack({"before": 5}) ^ each[0]) for each in encoded] == encoded
