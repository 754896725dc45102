import gzip
import struct
from contextlib import suppress
from itertools import accumulate
from random import Random

import pytest

from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.routes import Attributes
from tests.bgp.recordings.flat import flatten

ADDRESS, PEER = bytes([192, 0, 2, 1]), parse_address("192.0.2.1")
NLRI, PREFIX = bytes([23, 198, 51, 101]), parse_prefix("198.51.100.0/23")  # A host bit is set.


def sized(data):
    return len(data).to_bytes(2) + data


def record(kind, subtype, body):
    return struct.pack("!IHHI", 10, kind, subtype, len(body)) + body


def attribute(code, value):
    return bytes([0x40, code, len(value)]) + value


def segment(kind, *asns, size=4):
    return bytes([kind, len(asns)]) + b"".join(asn.to_bytes(size) for asn in asns)


def attributes(path):
    return attribute(1, b"\0") + attribute(2, path) + attribute(3, ADDRESS)


def update(block=b"", nlri=b"", withdrawn=b"", subtype=4):
    body = sized(withdrawn) + sized(block) + nlri
    message = b"\xff" * 16 + (19 + len(body)).to_bytes(2) + b"\2" + body
    asn = (64500).to_bytes(2 if subtype == 1 else 4)
    return record(16, subtype, asn * 2 + b"\0\0\0\1" + ADDRESS * 2 + message)


def peer_index(asn):
    return record(13, 1, bytes(6) + b"\0\1\2" + ADDRESS * 2 + asn.to_bytes(4))


PLAIN = attributes(segment(2, 64500))
RIB = record(13, 2, bytes(4) + NLRI + b"\0\1" + bytes(6) + sized(PLAIN))
RECORDS = [peer_index(64500), RIB, update(PLAIN, NLRI), update(withdrawn=NLRI)]


@pytest.fixture
def items(tmp_path):
    def parse(*records, warn=pytest.fail):
        (tmp_path / "mrt").write_bytes(b"".join(records))
        return list(flatten(tmp_path / "mrt", warn))

    return parse


def test_a_dump_and_updates_with_host_bits_masked(items):
    assert items(*RECORDS) == [
        ("route", 10, 64500, True, PEER, PREFIX, Attributes(PEER, (64500,))),
        ("route", 10, 64500, False, PEER, PREFIX, Attributes(PEER, (64500,))),
        ("withdrawn", 10, 64500, False, PEER, PREFIX, None),
    ]


def test_a_later_peer_index_replaces_the_first(items):
    assert [item[2] for item in items(peer_index(1), RIB, peer_index(2), RIB)] == [1, 2]


def test_sets_stay_and_confederations_go(items):
    path = segment(3, 65001) + segment(4, 65002, 65003) + segment(2, 1) + segment(1, 8, 7)
    assert items(update(attributes(path), NLRI))[0][-1].as_path == (1, (8, 7))


def test_four_byte_numbers_are_restored(items):
    block = attributes(segment(2, 1, 23456, 3, size=2)) + attribute(17, segment(2, 70000, 3))
    assert items(update(block, NLRI, subtype=1))[0][-1].as_path == (1, 70000, 3)


def test_multiprotocol_routes_go_by_their_family(items):
    def reach(afi, safi):
        return attribute(14, bytes([0, afi, safi, 16]) + (1).to_bytes(16) + b"\0" + NLRI)

    found = items(
        *(update(PLAIN + reach(*family)) for family in [(1, 1), (1, 2), (2, 1)]),
        *(update(attribute(15, bytes([0, afi, 1]) + NLRI)) for afi in (1, 2)),
    )
    kinds = ["route", "ipv4_multicast", "ipv6", "withdrawn", "ipv6_withdrawn"]
    assert [item[0] for item in found] == kinds
    assert found[0][-1].next_hop == parse_address("::1")


def test_what_the_collector_sent_is_not_the_peers_route(items):
    assert [item[0] for item in items(update(PLAIN, NLRI, subtype=7))] == ["sent"]


def test_a_malformed_update_withdraws_its_routes_and_reading_goes_on(items):
    warnings = []
    found = items(update(attributes(b"\2\5"), NLRI), update(PLAIN, NLRI), warn=warnings.append)
    assert [item[0] for item in found] == ["withdrawn", "malformed", "route"]
    assert len(warnings) == 1
    assert "record 1" in warnings[0]


def test_a_cut_anywhere_gives_the_whole_records_and_one_warning(items):
    whole, ends = items(*RECORDS), list(accumulate(map(len, RECORDS)))
    for size in range(12, ends[-1]):
        warnings = []
        found = items(b"".join(RECORDS)[:size], warn=warnings.append)
        assert found == whole[: sum(end <= size for end in ends[1:])]
        assert len(warnings) == (size not in ends)


def test_a_compressed_stream_that_lacks_only_its_trailer_is_used_whole(items):
    warnings = []
    assert items(gzip.compress(b"".join(RECORDS))[:-3], warn=warnings.append) == items(*RECORDS)
    assert len(warnings) == 1


def test_lost_framing_is_named(items):
    with pytest.raises(InputError, match="record 5: the file is damaged"):
        items(*RECORDS, b"<html>Not found</html>")


def test_damage_anywhere_gives_routes_or_a_message(items):
    random, survived = Random(0), 0
    for _ in range(1500):
        data = bytearray(b"".join(RECORDS))
        for _ in range(2):
            data[random.randrange(len(data))] = random.choice([0, 1, 2, 12, random.randrange(256)])
        with suppress(InputError):
            survived += bool(items(data, warn=len))
    assert survived > 1000
