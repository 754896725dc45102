"""The text that routers and tools print, with its quirks, cut short and saved in other ways."""

import json
import lzma
from random import Random

import pytest

from supercharger.bgp.recordings import read
from supercharger.errors import InputError
from supercharger.model.addresses import Family, format_address, format_prefix, parse_prefix
from supercharger.model.events import SessionDown, Update
from tests.replay.running import refusal, replayed
from tests.replay.test_cases import CASES

A, B, C = "192.0.2.1", "192.0.2.2", "192.0.2.3"
IOS = """\
edge#show ip bgp
BGP table version is 9, local router ID is 192.0.2.9
Status codes: s suppressed, d damped, h history, * valid, > best, i - internal,
              r RIB-failure, S Stale, m multipath, b backup-path, f RT-Filter,
Origin codes: i - IGP, e - EGP, ? - incomplete

     Network          Next Hop            Metric LocPrf Weight Path
 *>  0.0.0.0          192.0.2.1                              0 64500 i
 *   20.0.0.0         192.0.2.1               70    300      0 64500 i
 *                    192.0.2.3                             50 64502 7 7 7 i
 *>                   192.0.2.2                            100 64501 7 7 {8,9} ?
 *d  172.16.0.0       192.0.2.1                              0 64500 i
 r>i                  192.0.2.3                0    100      0 1.10 7 e
 --More-- \b\b\b\b\b\b\b\b\b         \b\b\b\b\b\b\b\b\bV*>  198.51.100.128/25
                       192.0.2.2                              0 64501 7 7 7 7 7
 7 7 i
 *                    192.0.2.1                       0      0 64500 i
 *>  203.0.113.0      0.0.0.0                  0         32768 i
 *                    192.0.2.1                              0 64500 i
edge#
"""
NX_OS = """\
   Network            Next Hop            Metric     LocPrf     Weight Path
x e20.0.0.0/8         192.0.2.1                                      0 64500 i
*>e                   192.0.2.2              500                     0 64501 {8 9} i
*>efd00::/16          2001:db8::1                       200          0 64500 i
"""
BIRD_1 = """\
20.0.0.0/8         via 192.0.2.3 on eth0 [rs 2024-01-01 from 192.0.2.1] * (100) [AS7i]
\tType: BGP unicast univ
\tBGP.origin: IGP
\tBGP.as_path: 64502 {8 9}
\tBGP.next_hop: 192.0.2.3
\tBGP.local_pref: 100
\tBGP.community: (1,2)
\t\t(3,4)
\tBGP.large_community: (5, 6, 7)
"""
BIRD_3 = """\
Table master4:
20.0.0.0/8           unicast [rs 10:00:00.000 from 192.0.2.1] * (100) [AS7i]
\tvia 192.0.2.3 on eth0
\tpreference: 100
\tfrom: 192.0.2.1
\tsource: BGP
\tbgp_origin: IGP
\tbgp_path: 64502 {8 9}
\tbgp_next_hop: 192.0.2.3
\tbgp_local_pref: 100
\tbgp_community: (1,2) (3,4)
\tbgp_large_community: (5, 6, 7)
"""
TEXTS = "frr-show.txt", "frr-show.json", "bird-show.txt", "bgpdump-M.txt"


@pytest.fixture
def events(tmp_path):
    def parse(content, warn=pytest.fail):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return [event for *_, event in read(tmp_path / "table", warn, Family)]

    return parse


def test_ios_with_weights_classful_networks_wrapped_lines_and_a_pager(tmp_path):
    (tmp_path / "ios").write_text(IOS)
    done = replayed(tmp_path, tmp_path / "ios")
    assert done.fib == {
        "0.0.0.0/0": (A, ""),
        "20.0.0.0/8": (B, C),
        "172.16.0.0/16": (C, A),
        "198.51.100.128/25": (B, A),
    }
    assert (done.own_routes, done.warnings) == (1, "")


def test_nx_os_with_a_flag_that_looks_like_a_digit_of_ipv6(events):
    four, six = events(NX_OS)
    assert (four.attributes.as_path, four.attributes.med) == ((64501, (8, 9)), 500)
    assert (six.announced, six.attributes.local_pref) == ((parse_prefix("fd00::/16"),), 200)


@pytest.mark.parametrize("text", [BIRD_1, BIRD_3], ids=["1", "3"])
def test_other_releases_of_bird(events, text):
    ((peer, route, _, _),) = events(text)
    assert (format_address(peer), format_address(route.next_hop)) == (A, C)
    assert (route.communities, route.large_communities) == ((0x10002, 0x30004), ((5, 6, 7),))
    assert route.as_path == (64502, (8, 9))


@pytest.mark.parametrize(
    "text",
    [
        "U|A|1.0|ris|rrc00|||64500|{0}|{1}|{0}|64500 {{8,9}}|8|1:2||\n"
        "U|W|2.0|ris|rrc00|||64500|{0}|{1}||||||\n",
        "U|A|1|ris|rrc00|64500|{0}|{1}|{0}|64500 {{8,9}}|8|1:2||\n"
        "U|W|2|ris|rrc00|64500|{0}|{1}||||||\n",
        "A|1.5|{0}|64500|{1}|64500 {{8,9}}|IGP|{0}|0|0|1:2 ecas2:0:2:1:00000001|false||\n"
        "W|2|{0}|64500|{1}|||||||false||\n",
        "TIME: 01/01/24 00:00:00\nTYPE: BGP4MP/MESSAGE/Update\nFROM: {0} AS64500\nORIGIN: IGP\n"
        "ASPATH: 64500 {{8,9}}\nNEXT_HOP: {0}\nCOMMUNITY: 1:2\nANNOUNCE\n  {1}\n\n"
        "TIME: 01/01/24 00:00:01\nTYPE: BGP4MP/MESSAGE/Update\nFROM: {0} AS64500\n"
        "WITHDRAW\n  {1}\n",
    ],
    ids=["bgpreader", "bgpreader-1", "bgpkit", "bgpdump"],
)
@pytest.mark.parametrize(("peer", "prefix"), [(A, "20.0.0.0/8"), ("2001:db8::1", "2001:db8::/32")])
def test_updates_in_each_tools_text(events, text, peer, prefix):
    announced, withdrawn = events(text.format(peer, prefix))
    route = announced.attributes
    assert (format_address(route.next_hop), format_prefix(announced.announced[0])) == (peer, prefix)
    assert (route.as_path, route.communities) == ((64500, (8, 9)), (0x10002,))
    assert withdrawn == Update(announced.neighbour, None, (), announced.announced)


def test_bgpreaders_state_message_ends_the_session(events):
    (event,) = events(f"U|S|1.0|ris|rrc00|||64500|{A}||||||ESTABLISHED|IDLE\n")
    assert isinstance(event, SessionDown)


@pytest.mark.parametrize("name", TEXTS)
def test_files_as_people_save_them(events, name):
    text = (CASES / name).read_text()
    for saved in (
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace("\n", "  \n\n").encode("utf-8-sig"),
        text.rstrip(),
        text
        if "json" in name
        else "\x1b[32m" + text.replace(" ", "\xa0").replace("\n", "\x1b[0m\n"),
        lzma.compress(text.encode()),
        text if "|" in text else f"Last login: Mon Jan  1 10:00:00 2024\nedge# show\n{text}edge# ",
    ):
        assert events(saved) == events(text)


def test_frrs_json_on_one_line_or_on_many(events):
    text = (CASES / "frr-show.json").read_text()
    for indent in None, 400:
        assert events(json.dumps(json.loads(text), indent=indent)) == events(text)


@pytest.mark.parametrize("name", TEXTS)
def test_a_cut_gives_no_wrong_route(events, name):
    text = (CASES / name).read_text()

    def routes(found):
        return [(e.neighbour, e.announced, e.attributes.as_path) for e in found]

    whole = routes(events(text))
    for size in range(len(text) // 2, len(text) // 2 + 400):
        warnings = []
        found = routes(events(text[:size], warnings.append))
        assert found == whole[: len(found)]
        assert warnings or not name.endswith("json")


@pytest.mark.parametrize("name", TEXTS)
def test_damage_is_read_or_refused_and_never_a_crash(events, name):
    text, random = (CASES / name).read_text()[:1500], Random(0)
    for _ in range(400):
        at = random.randrange(len(text))
        damaged = text[:at] + random.choice(["", "\n", "[", " i\n", "9" * 30, '"', "|"])
        try:
            events(damaged + text[at + random.randrange(30) :], lambda _: None)
        except InputError as error:
            assert "table: " in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BIRD_3.partition("\tpreference")[0], "Give `show route all`"),
        (
            NX_OS.replace("192.0.2.2              500                     0", "192.0.2.2 0"),
            "columns",
        ),
        (NX_OS.replace("192.0.2.2", "swp1     "), "line 3: .* Give FRR's JSON"),
        (f"Route Distinguisher: 1:1\n{NX_OS}Route Distinguisher: 1:2\n", "line 6: a second VRF"),
        (NX_OS.partition("\n")[0], "no route could be read"),
        ('{"routes": {"20.0.0.0/8": ' + "[" * 9999, "nested deeper"),
        ('{"routes": {"20.0.0.0/8": ["' + "x" * (5 << 20), "limit of 4 MB"),
        ('{"routes": {"20.0.0.0/8": [{"valid": true}]}}', "lacks its path"),
    ],
    ids=["bird-brief", "respaced", "unnumbered", "vrfs", "empty", "deep", "long", "detail"],
)
def test_a_refusal_names_the_cause(events, text, cause):
    with pytest.raises(InputError, match=cause):
        events(text)


def test_a_folder_is_played_in_the_order_of_time(tmp_path):
    (folder := tmp_path / "bgp" / "below").mkdir(parents=True)
    (folder / "z-table").write_bytes((CASES / "table.txt").read_bytes())
    (folder.parent / "a-news").write_text(f"BGP4MP|1700000009|W|{A}|64501|20.1.0.0/16\n")
    (folder.parent / "README").write_text("Our tables.\n")
    done = replayed(tmp_path, folder.parent)
    assert done.fib == {"20.1.0.0/16": (B, "")}
    assert "skipped" in done.warnings and "README" in done.warnings
    assert "folder of input" in refusal("replay", folder, "--routes-out", folder / "z-table")
    (folder / "z-table").unlink()
    assert "no file in this folder" in refusal("replay", folder)
    assert "nothing was read" in refusal("replay", folder.parent)
