import gzip
from random import Random

import pytest

from supercharger.bgp.recordings import read
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import NO_EXPORT, Attributes
from tests.bgp.recordings.flat import flatten

PEER = parse_address("192.0.2.1")
ROUTE = "TABLE_DUMP2|10|B|192.0.2.1|64500|198.51.100.0/24|64500 64510|IGP|192.0.2.9|0|0||NAG||\n"
TABLE = (
    ROUTE
    + ROUTE.replace("198.51.100.0", "203.0.113.0")
    + ROUTE.replace("198.51.100.0/24", "2001:db8::/32")
    + "BGP4MP_ET|11.5|A|2001:db8::1|64501|10.0.0.0/8|64501|EGP|192.0.2.2|100|5|1:2 3:45|NAG||\n"
    + "BGP4MP|12|W|192.0.2.1|64500|198.51.100.0/24\n"
    + "BGP4MP|12|W|192.0.2.1|64500|2001:db8::/32\n"
    + "BGP4MP|13|STATE|192.0.2.1|64500|6|1\n"
    + "BGP4MP|14|STATE|192.0.2.1|64500|1|2\n"
)


@pytest.fixture
def items(tmp_path):
    def parse(content, warn=pytest.fail):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return list(flatten(tmp_path / "table", warn))

    return parse


def test_each_kind_of_line(items):
    prefix, ipv6_peer = parse_prefix("198.51.100.0/24"), parse_address("2001:db8::1")
    plain = Attributes(parse_address("192.0.2.9"), (64500, 64510))
    rich = Attributes(parse_address("192.0.2.2"), (64501,), 1, 5, 100, (0x10002, 0x3002D))
    assert items(TABLE) == [
        ("route", 10, 64500, True, PEER, prefix, plain),
        ("route", 10, 64500, True, PEER, parse_prefix("203.0.113.0/24"), plain),
        ("ipv6", 10, 64500, True, PEER),
        ("route", 11.5, 64501, False, ipv6_peer, parse_prefix("10.0.0.0/8"), rich),
        ("withdrawn", 12, 64500, False, PEER, prefix, None),
        ("ipv6_withdrawn", 12, 64500, False, PEER),
        ("down", 13, 64500, False, PEER),
    ]


def test_equal_attributes_are_one_object(items):
    first, second, *_ = items(TABLE)
    assert first[-1] is second[-1]


def test_sets_confederations_and_named_communities(items):
    line = ROUTE.replace("64500 64510", "(65001 65002) [65003,65004] 64500 1.10 {7,8}")
    attributes = items(line.replace("||NAG", "|no-export 1:1 1:2:3|NAG"))[0][-1]
    assert attributes.as_path == (64500, 65546, (7, 8))
    assert attributes.communities == (NO_EXPORT, 0x10001)


def test_the_best_path_counts_until_the_last_is_withdrawn(tmp_path):
    start = "BGP4MP_AP|1|{}|192.0.2.1|64500|10.0.0.0/8|{}"
    (tmp_path / "paths").write_text(
        "".join(start.format("A", n) + f"|{n}|IGP|192.0.2.1|{n}|0||NAG||\n" for n in (2, 3, 1))
        + "".join(start.format("W", n) + "\n" for n in (3, 2, 1))
    )
    *kept, last = (event for *_, event in read(tmp_path / "paths", pytest.fail))
    assert [event.attributes.as_path for event in kept] == [(2,), (3,), (3,), (2,), (1,)]
    assert last == Update(PEER, None, (), (parse_prefix("10.0.0.0/8"),))


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace("\n", "\r\n").encode("utf-16"),
        ("\r\n\r\n" + TABLE).encode("utf-16-be"),
        "\n# a comment\n" + TABLE.replace("\n", "\n\n \n"),
        TABLE.replace("|", " | ").replace("\n", " \t\n "),
        TABLE.replace(".0/24", ".77/24"),
        TABLE.rstrip(),
        gzip.compress(TABLE[:100].encode()) + gzip.compress(TABLE[100:].encode()),
    ],
    ids=["mark", "utf-16", "no-mark", "empty", "padded", "host-bits", "no-newline", "two-members"],
)
def test_files_as_people_save_them(items, saved):
    assert items(saved) == items(TABLE)


def test_a_cut_anywhere_gives_no_wrong_route(items):
    whole = items(TABLE)
    for size in range(1, len(TABLE)):
        warnings = []
        found = items(TABLE[:size], warnings.append)
        between_lines = "\n" in TABLE[size - 1 : size + 1]
        assert found == whole[: TABLE[: size + 1].count("\n")]
        assert len(warnings) == (not between_lines)


@pytest.mark.parametrize(
    ("good", "bad"), [("/24", "/33"), ("100.0/", "300.0/"), ("64500 64510", "! Error !")]
)
def test_the_line_of_a_malformed_record_is_skipped_aloud(items, good, bad):
    warnings = []
    found = items(ROUTE + ROUTE.replace(good, bad) + ROUTE, warnings.append)
    assert [item for item in found if item[0] == "route"] == items(ROUTE * 2)
    assert len(warnings) == 1 and "table: line 2: " in warnings[0]


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("64510", "-1", "'-1' is not an AS number"),
        ("64510", "4294967296", "is not an AS number"),
        ("64510", "{1,2", "is not an AS number"),
        ("IGP", "OSPF", "'OSPF' is not an origin"),
        ("|10|", "|nan|", "'nan' is not a time"),
        ("||NAG", "|65536:1|NAG", "community"),
        ("|B|", "|X|", "'X' is none of"),
        ("|0|0||NAG||", "", "too few fields"),
        ("\n", ROUTE, "too many fields"),
    ],
)
def test_a_bad_line_is_named(items, good, bad, cause):
    with pytest.raises(InputError, match=f"table: line 3: .*{cause}"):
        items(ROUTE + "\n" + ROUTE.replace(good, bad) + ROUTE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\n# nothing\n", "is empty"),
        ("<!DOCTYPE html>", "line 1: '<!DOCTYPE html>' is not a line of"),
        ("10.0.0.0/8\n", "routes with their paths"),
        (Random(0).randbytes(999), "neither an MRT file nor"),
        (bytes(999), "neither an MRT file nor"),
        (gzip.compress(TABLE.encode())[:11], "cut short before its first record"),
    ],
    ids=["empty", "comment", "html", "prefixes", "random", "zeros", "gzip-header"],
)
def test_what_is_no_table_is_refused(items, content, cause):
    with pytest.raises(InputError, match=cause):
        items(content)
