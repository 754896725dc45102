import gc
import random
import struct
import tracemalloc

import pytest

from supercharger.flows import decoding
from supercharger.model.addresses import Family
from tests.flows.exports import (
    BYTES,
    DESTINATION,
    DESTINATION_6,
    PLAIN,
    SAMPLER,
    SELECTOR,
    VARIABLE,
    Reader,
    capture,
    flow_set,
    message,
    options_template,
    records,
    template,
    version_5,
)

A, B = "192.0.2.7", "198.51.100.9"
both_versions = pytest.mark.parametrize("version", [9, 10])


@pytest.fixture
def reader():
    return Reader()


# What nfcapd and nfdump 1.7.1 report for the same datagrams.
@pytest.mark.parametrize(
    ("name", "flows", "size", "ipv6"),
    [
        ("100-IPFIXv10-CISCO.pcap", 8, 13_502, 4),
        ("101-NFv9-CISCO-cust_primitives.pcap", 51, 4_500, 0),
        ("104-IPFIXv10-IPv6-CISCO-sampling_option.pcap", 0, 0, 3),
        ("netflow5_test_juniper_mx80.dat", 29, 3_989_000, 0),
        ("netflow9_test_cisco_1941K9.dat", 29, 70_258, 0),
    ],
)
def test_real_exporters_give_nfdumps_figures(reader, data, name, flows, size, ipv6):
    found = reader.read(*capture(data / "netflow" / name))
    assert (len(found), sum(n for _, n in found)) == (flows, size)
    assert (reader.counts["flows"], reader.counts["bytes"]) == (flows, size)
    assert reader.counts["flows_ipv6"] == ipv6
    assert reader.counts["malformed"] == reader.counts["templates_refused"] == 0


def test_a_real_routers_sampler_scales_the_flows_that_name_it(reader, data):
    reader.read(*capture(data / "netflow" / "104-IPFIXv10-IPv6-CISCO-sampling_option.pcap"))
    flows = message(10, template(10, 400, [*PLAIN, (SELECTOR, 4)]), records(400, (A, 100, 1)))
    assert reader.read(flows) == [(A, 25_600)]


@pytest.mark.parametrize(("sampling", "size"), [(0, 100), (1000, 100_000), (0x4000 | 64, 6400)])
def test_version_5_is_scaled_by_its_header(reader, sampling, size):
    assert reader.read(version_5((A, 100), sampling=sampling)) == [(A, size)]


@both_versions
@pytest.mark.parametrize(
    "said", [{34: 50}, {50: 50}, {305: 1, 306: 49}, {305: 2, 306: 98}, {309: 2, 310: 100}]
)
def test_every_way_to_state_a_sampling_rate(reader, version, said):
    options = options_template(version, 300, [(1, 4), *((field, 4) for field in said)])
    reader.read(message(version, options, records(300, (0, *said.values()))))
    flows = template(version, 256, PLAIN), records(256, (A, 10))
    assert reader.read(message(version, *flows)) == [(A, 500)]
    assert reader.read(message(version, *flows, domain=1)) == [(A, 10)]


@both_versions
@pytest.mark.parametrize("domain", [0, 2065])
def test_each_sampler_has_its_own_rate(reader, version, domain):
    options = options_template(version, 300, [(1, 4), (SAMPLER, 4), (50, 4)])
    reader.read(message(version, options, records(300, (0, 1, 10), (0, 2, 1000))))
    flows = template(version, 256, [*PLAIN, (SAMPLER, 4)]), records(256, (A, 7, 1), (B, 7, 2))
    assert reader.read(message(version, *flows, domain=domain)) == [(A, 70), (B, 7000)]


@both_versions
def test_a_record_may_carry_its_own_rate(reader, version):
    flows = template(version, 256, [*PLAIN, (34, 4)]), records(256, (A, 7, 100))
    assert reader.read(message(version, *flows)) == [(A, 700)]


@both_versions
def test_data_before_its_template_is_counted(reader, version):
    flows = message(version, records(256, (A, 10), padding=3))
    assert reader.read(flows, message(version, template(version, 256, PLAIN)), flows) == [(A, 10)]
    assert reader.counts["sets_without_template"] == 1
    assert reader.counts["malformed"] == 0


@both_versions
def test_a_restarted_exporter_may_use_a_number_for_another_template(reader, version):
    before = message(version, template(version, 256, PLAIN), records(256, (A, 10)))
    after = message(version, template(version, 256, PLAIN[::-1]), records(256, (20, B)))
    assert reader.read(before, before, after) == [(A, 10), (A, 10), (B, 20)]
    assert reader.counts["templates_changed"] == 1


def test_domains_and_ipfix_sessions_keep_their_templates_apart(reader):
    reader.read(message(10, template(10, 256, PLAIN)), port=1)
    reader.read(message(10, template(10, 256, PLAIN[::-1])), port=2)
    reader.read(message(10, template(10, 256, PLAIN[::-1]), domain=5), port=1)
    assert reader.read(message(10, records(256, (A, 10))), port=1) == [(A, 10)]


def test_ipfix_fields_of_variable_length_and_of_vendors_are_stepped_over(reader):
    vendors_twelfth = struct.pack("!HHI", 0x8000 | DESTINATION, 4, 9)
    fields = struct.pack("!8H", 82, VARIABLE, DESTINATION, 4, 83, VARIABLE, BYTES, 2)
    templates = flow_set(2, struct.pack("!HH", 256, 5) + fields + vendors_twelfth)
    row = (b"\x03eth", A, b"\xff\x01\x2c" + b"x" * 300, b"\x01\x00", B)
    assert reader.read(message(10, templates, records(256, row, row))) == [(A, 256)] * 2


def test_a_template_for_both_families(reader):
    templates = template(10, 256, [*PLAIN, (DESTINATION_6, 16)])
    rows = records(256, (A, 10, bytes(16)), (0, 20, b"\x20\x01\x0d\xb8" + bytes(12)))
    assert reader.read(message(10, templates, rows)) == [(A, 10)]
    assert reader.counts["flows_ipv6"] == 1


def test_ipv6_flows_are_taken_for_a_cache_that_wants_them():
    templates = template(10, 256, [*PLAIN, (DESTINATION_6, 16)])
    rows = records(256, (A, 10, bytes(16)), (0, 20, b"\x20\x01\x0d\xb8" + bytes(12)))
    both, six = Reader(list(Family)), Reader([Family.IPV6])
    assert both.read(message(10, templates, rows)) == [(A, 10), ("2001:db8::", 20)]
    assert six.read(message(10, templates, rows)) == [("2001:db8::", 20)]
    assert six.counts["flows_ipv4"] == 1


def test_running_totals_of_ipv6_flows_are_kept_apart():
    reader, one, other = Reader([Family.IPV6]), b"\x20" + bytes(15), b"\x21" + bytes(15)
    templates = template(10, 256, [(DESTINATION_6, 16), (85, 4)])
    found = reader.read(message(10, templates, records(256, (one, 10), (other, 30), (one, 15))))
    assert found == [("2000::", 10), ("2100::", 30), ("2000::", 5)]


@pytest.mark.parametrize("fields", [[(BYTES, 0)], PLAIN * 200, PLAIN * 2000])
def test_empty_and_huge_templates_are_refused(reader, fields):
    assert not reader.read(message(9, template(9, 256, fields), records(256, *[(A, 1)] * 2000)))
    assert reader.counts["templates_refused"] == 1


@both_versions
def test_a_datagram_cut_anywhere_invents_nothing(version):
    whole = message(version, template(version, 256, PLAIN), records(256, (A, 10), (B, 20)))
    for end in range(len(whole)):
        assert Reader().read(whole[:end]) == []
    reader = Reader()
    reader.read(whole[:-1], version_5((A, 1))[:-1], b"", b"GET / HTTP/1.1\r\n\r\n")
    assert reader.counts["malformed"] == 4


def test_a_flood_of_templates_takes_bounded_memory_and_spares_busy_ones(reader, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_TEMPLATES", 100)
    monkeypatch.setattr(decoding, "MAX_SAMPLERS", 100)
    reader.read(message(9, template(9, 256, PLAIN)))
    options = options_template(9, 300, [(1, 4), (SAMPLER, 4), (50, 4)])

    def flood(start):
        for n in range(start, start + 3 * decoding.MAX_TEMPLATES):
            reader.read(message(9, options, records(300, (0, n, 5)), domain=n))
            assert reader.read(message(9, records(256, (A, 10)))) == [(A, 10)]
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        first, second = flood(1000), flood(10_000)
    finally:
        tracemalloc.stop()
    assert second < first * 1.2
    assert reader.counts["templates_evicted"] > decoding.MAX_TEMPLATES


def test_damaged_datagrams_are_survived(reader, data):
    seeds = [d for path in sorted((data / "netflow").iterdir()) for d in capture(path)]
    seeds += [message(10, template(10, 256, [(82, VARIABLE), *PLAIN]), records(256, (0, A, 1)))] * 9
    chance = random.Random(4)
    for _ in range(8_000):
        datagram = bytearray(chance.choice(seeds))
        for _ in range(chance.choice([0, 1, 2, 8])):
            at = chance.randrange(min(len(datagram), chance.choice([40, 200, 2000])))
            datagram[at : at + 2] = chance.choice([b"\0\0", b"\xff\xff", chance.randbytes(2)])
        if chance.random() < 0.1:
            datagram[chance.randrange(len(datagram)) :] = chance.randbytes(chance.randrange(40))
        steps = list(reader.decoder.decode(bytes(datagram)))
        assert len(steps) <= len(datagram)
        assert all(0 < flow[0] < 1 << 32 and flow[1] > 0 for flow in steps if flow)
    assert min(reader.counts[kind] for kind in ("flows", "malformed", "templates_changed")) > 50


def test_a_firewalls_record_has_the_bytes_of_both_directions():
    fields = [(8, 4), (DESTINATION, 4), (231, 4), (232, 4)]
    sent = message(9, template(9, 256, fields), records(256, ("192.0.2.1", "192.0.2.2", 70, 900)))
    assert Reader().read(sent) == [("192.0.2.2", 70), ("192.0.2.1", 900)]


def test_a_running_total_counts_by_what_it_has_gained():
    to, fields = "192.0.2.2", [(DESTINATION, 4), (7, 4), (85, 4), (136, 4)]
    active, ended = 2, 3
    rows = [(1, 100, active), (2, 500, active), (1, 250, active), (1, 250, active)]
    rows += [(1, 300, ended), (1, 400, active), (2, 20, active)]
    sent = message(10, template(10, 256, fields), records(256, *((to, *row) for row in rows)))
    assert [size for _, size in Reader().read(sent)] == [100, 500, 150, 50, 400, 20]
