"""The samples are what ExaBGP 4.2.25 and 5.0.15 wrote for the UPDATEs of tests/bgp/wire.py."""

import gzip
from pathlib import Path

import pytest

from supercharger.bgp import recordings
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import SessionDown, Update
from tests.bgp import wire

FIVE = Path(__file__).with_name("exabgp-5.jsonl")
PEER = parse_address("127.79.1.1")
GOING, STAYING = parse_prefix("203.0.113.0/24"), parse_prefix("192.0.2.0/25")


def read(path):
    warnings = []
    return [record[3] for record in recordings.read(path, warnings.append)], warnings


@pytest.mark.parametrize("release", ["4.2", "5"])
def test_a_saved_stream_gives_the_routes_that_were_sent(release):
    (rich, plain, withdrawal, down), warnings = read(FIVE.with_name(f"exabgp-{release}.jsonl"))
    assert rich.announced == [wire.PREFIX] and rich.attributes[:4] == wire.RICH[:4]
    # ExaBGP 5 sorts communities, and neither shows a known attribute's partial bit.
    assert sorted(rich.attributes.communities) == sorted(wire.RICH.communities)
    assert sorted(rich.attributes.large_communities) == sorted(wire.RICH.large_communities)
    assert sorted(rich.attributes.other) == sorted(
        wire.RICH.other.replace(b"\xe0\x10", b"\xc0\x10")
    )
    assert plain == Update(PEER, wire.PLAIN, [GOING, STAYING])
    assert withdrawal == Update(PEER, None, (), [GOING])
    assert type(down) is SessionDown and not warnings


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: ("\n" * 20 + text.partition("\n")[2].rstrip()).encode(),
        lambda text: ("# from the edge\n" + text).encode(),
        lambda text: text.replace('{ "nlri": "192.0.2.0/25" }', '"192.0.2.0/25"').encode(),
    ],
)
def test_however_it_was_saved(save, tmp_path):
    (tmp_path / "saved").write_bytes(save(FIVE.read_text()))
    assert read(tmp_path / "saved") == read(FIVE)


def test_raw_packets_count_once_beside_their_parsed_form(tmp_path):
    parsed = next(line for line in FIVE.read_text().splitlines() if "192.0.2.0/25" in line)
    packet = wire.message(wire.UPDATE, wire.update_body(wire.RICH_BLOCK))
    raw = f'"message": {{"header": "0x{packet[:19].hex()}", "body": "0x{packet[19:].hex()}"}}}}}}'
    (tmp_path / "saved").write_text(parsed.partition('"message"')[0] + f"{raw}\n{parsed}\n")
    assert read(tmp_path / "saved") == ([Update(PEER, wire.RICH, [wire.PREFIX])], [])


def test_a_bad_line_is_named_and_skipped(tmp_path):
    lines = FIVE.read_text().splitlines()
    (tmp_path / "saved").write_text("\n".join([*lines[:2], lines[2][:50], *lines[3:]]))
    events, (warning,) = read(tmp_path / "saved")
    assert events == read(FIVE)[0]
    assert "line 3: cut short" in warning and "skipped 1 of" in warning


def test_other_json_is_refused(tmp_path):
    (tmp_path / "saved").write_text('{"routes": []}\n')
    with pytest.raises(InputError, match="line 1: it has no 'type'"):
        read(tmp_path / "saved")


def test_the_end_of_a_session_is_read_although_its_reason_is_not_escaped(tmp_path):
    text = FIVE.with_name("exabgp-4.2.jsonl").read_text()
    (tmp_path / "saved").write_text(text.replace("Administrative Shutdown", '\x14"bye\\'))
    events, warnings = read(tmp_path / "saved")
    assert type(events[-1]) is SessionDown and not warnings
