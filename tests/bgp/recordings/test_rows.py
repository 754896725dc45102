"""A long table in text is read by columns, and must give what its lines say."""

import pytest

from supercharger.bgp import recordings
from supercharger.errors import InputError
from supercharger.model.addresses import Family, format_address, format_prefix
from supercharger.model.events import Ignored
from supercharger.replay import Options, Replay

ROUTES = [
    (f"192.0.2.{peer}", f"10.{number >> 8}.{number & 255}.0/24", (64500 + peer, 65000 + number % 7))
    for number in range(2000)
    for peer in (1, 2)
]


def line(peer, prefix, path):
    ases = " ".join(map(str, path))
    return f"TABLE_DUMP2|100|B|{peer}|{path[0]}|{prefix}|{ases}|IGP|{peer}|0|0||NAG||\n"


def saved(tmp_path, routes):
    file = tmp_path / "table.txt"
    file.write_text("".join(line(*route) for route in routes))
    return file


def with_one(route):
    return [*ROUTES[:3000], route, *ROUTES[3000:]]


@pytest.mark.parametrize("families", [[Family.IPV4], list(Family)])
def test_every_route_comes_in_order_and_another_family_is_counted(tmp_path, families):
    routes = with_one(("192.0.2.1", "2001:db8::/32", (64501,)))
    file = saved(tmp_path, routes)
    assert any(type(e[3]) is recordings.Rows for e in recordings.read_entries(file, pytest.fail))

    events = [event for *_, event in recordings.read(file, pytest.fail, families)]

    if Family.IPV6 not in families:
        assert type(events.pop(3000)) is Ignored
        routes = ROUTES
    assert routes == [
        (format_address(peer), format_prefix(prefix), attributes.as_path)
        for peer, attributes, (prefix,), _ in events
    ]


def test_a_wrong_line_deep_in_a_table_is_named(tmp_path):
    file = saved(tmp_path, with_one(("192.0.2.1", "10.0.0.0/8", (64501, "x"))))
    with pytest.raises(InputError, match="line 3001: 'x' is not an AS number"):
        list(recordings.read(file, pytest.fail))


def test_of_two_paths_that_stand_together_the_better_counts(tmp_path):
    peer, prefix, path = ROUTES[2999]
    run = Replay(Options(), pytest.fail)

    run.play([saved(tmp_path, with_one((peer, prefix, (*path, 64999))))])

    assert run.summary()["routes"] == len(ROUTES)
    assert {len(r.attributes.as_path) for each in run.engine.rib.sets for r in each} == {2}
