import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.bgp.wire.messages import ProtocolError
from supercharger.bgp.wire.updates import UpdateDecoder, UpdateEncoder
from supercharger.model.addresses import make_prefix, parse_prefix
from supercharger.model.events import EndOfRib, Ignored, Update
from supercharger.model.routes import Attributes
from tests.bgp import wire
from tests.bgp.wire import (
    BASE,
    HOP,
    NEXT_HOP,
    NLRI,
    ORIGIN,
    PATH,
    PLAIN,
    PREFIX,
    attribute,
    segment,
    update_body,
)

PEER = 1
WIDE = 4200000001


def decode(body, **session):
    return UpdateDecoder(PEER, **session).decode(body)


def attributes_of(block, **session):
    return decode(update_body(block), **session)[-1].attributes


def encode(update, four_byte_as=True):
    messages, report = UpdateEncoder(four_byte_as).encode(update)
    assert all(int.from_bytes(m[16:18]) == len(m) <= 4096 for m in messages)
    return [message[19:] for message in messages], report


@pytest.mark.parametrize("name", wire.MALFORMED)
def test_rfc_7606(name):
    body, outcome = wire.MALFORMED[name]
    decoder = UpdateDecoder(PEER)
    for _ in range(2):  # The second time may come from the cache.
        if isinstance(outcome, tuple):
            with pytest.raises(ProtocolError) as error:
                decoder.decode(body)
            assert error.value.notification[:2] == outcome
            continue
        report, update = decoder.decode(body)
        assert report[:3] == (PEER, "malformed", 1)
        if outcome == "withdraw":
            assert update == Update(PEER, None, (), [PREFIX])
            assert report.detail.endswith("198.51.100.0/24 treated as withdrawn")
        else:
            assert update == Update(PEER, PLAIN, [PREFIX])


@pytest.mark.parametrize("flags, code", [(0x40, 5), (0x80, 9), (0x80, 10)])
def test_malformed_internal_attributes_withdraw(flags, code):
    assert attributes_of(BASE + attribute(flags, code, bytes(3)), internal=True) is None


def test_local_preference_and_reflection_attributes_are_read_and_the_latter_not_sent_on():
    block = BASE + attribute(0x40, 5, bytes(4))
    marks = attribute(0x80, 9, b"\0\0\0\1") + attribute(0x80, 10, b"\0\0\0\2\0\0\0\3")
    expected = Update(PEER, PLAIN._replace(local_pref=0, reflected_from=(1, 2, 3)), [PREFIX])
    assert decode(update_body(block + marks), internal=True) == [expected]
    assert encode(expected) == ([update_body(block)], None)


def test_treat_as_withdraw_keeps_the_real_withdrawals():
    update = decode(update_body(PATH + NEXT_HOP, withdrawn=b"\x08\x0a"))[-1]
    assert update.withdrawn == [parse_prefix("10.0.0.0/8"), PREFIX]


def test_attributes_pass_unchanged():
    assert attributes_of(wire.RICH_BLOCK) == wire.RICH
    assert encode(Update(PEER, wire.RICH, [PREFIX])) == ([update_body(wire.RICH_BLOCK)], None)


def test_unknown_attributes_pass_as_partial_only_if_transitive():
    block = attribute(0xD3, 201, b"b") + attribute(0x80, 202, b"c") + attribute(0xC0, 200) + BASE
    assert attributes_of(block).other == b"\xe0\xc8\x00" + b"\xe0\xc9\x01b"


def test_host_bits_are_masked():
    (update,) = decode(update_body(nlri=bytes([0, 9, 10, 255, 32, 192, 0, 2, 9])))
    assert update.announced == list(
        map(parse_prefix, ["0.0.0.0/0", "10.128.0.0/9", "192.0.2.9/32"])
    )


def test_ipv4_in_multiprotocol_attributes():
    assert decode(update_body(wire.REACH + ORIGIN + PATH, b"")) == [Update(PEER, PLAIN, [PREFIX])]
    assert decode(update_body(wire.UNREACH, b"")) == [Update(PEER, None, (), [PREFIX])]


def test_next_hop_does_not_apply_to_multiprotocol_routes():
    block = wire.REACH + ORIGIN + PATH
    assert decode(update_body(block + attribute(0x40, 3), b"")) == [Update(PEER, PLAIN, [PREFIX])]
    assert decode(update_body(block + attribute(0x40, 3, b"\1\1\1\1"), b"\0")) == [
        Update(PEER, PLAIN._replace(next_hop=0x01010101), [0]),
        Update(PEER, PLAIN, [PREFIX]),
    ]


def test_ipv6_is_counted():
    routes = b"\x20\x20\x01\x0d\xb8" + b"\0"
    reach = attribute(0x80, 14, b"\0\2\1\x10" + bytes(17) + routes)
    assert decode(update_body(reach + ORIGIN + PATH, b"")) == [Ignored(PEER, "ipv6", 2)]


def test_end_of_rib_is_ipv4s_alone():
    assert decode(bytes(4)) == [EndOfRib(PEER)]
    assert decode(update_body(attribute(0x80, 15, b"\0\1\1"), b"")) == [EndOfRib(PEER)]
    assert decode(update_body(attribute(0x80, 15, b"\0\2\1"), b"")) == []
    assert encode(Update(PEER, PLAIN)) == ([], None)


def narrow_block(*rest):
    path = attribute(0x40, 2, segment(64500, 23456, 64510, width=2))
    return ORIGIN + path + NEXT_HOP + b"".join(rest)


@pytest.mark.parametrize(
    "as4_path, path",
    [
        (segment(WIDE, 64510), (64500, WIDE, 64510)),
        (segment(65000, kind=3) + segment(WIDE, 64510), (64500, WIDE, 64510)),
        (segment(1, 2, WIDE, 64510), (64500, 23456, 64510)),
        (segment(WIDE, 0), (64500, 23456, 64510)),
        (segment(WIDE, 64510)[:-2], (64500, 23456, 64510)),
    ],
)
def test_as4_path_is_merged_if_it_is_sound(as4_path, path):
    block = narrow_block(attribute(0xC0, 17, as4_path))
    assert attributes_of(block, four_byte_as=False).as_path == path


@pytest.mark.parametrize("asn, aggregator, middle", [(23456, WIDE, WIDE), (64500, 64500, 23456)])
def test_a_two_byte_aggregator_makes_the_as4_attributes_stale(asn, aggregator, middle):
    block = narrow_block(
        attribute(0xC0, 7, asn.to_bytes(2) + HOP),
        attribute(0xC0, 17, segment(WIDE, 64510)),
        attribute(0xC0, 18, WIDE.to_bytes(4) + HOP),
    )
    assert attributes_of(block, four_byte_as=False) == PLAIN._replace(
        as_path=(64500, middle, 64510), other=attribute(0xC0, 7, aggregator.to_bytes(4) + HOP)
    )


def test_a_two_byte_neighbour_is_sent_as_trans_and_the_as4_attributes():
    aggregator = WIDE.to_bytes(4) + HOP
    sent = PLAIN._replace(as_path=(64500, WIDE, 64510), other=attribute(0xC0, 7, aggregator))
    block = narrow_block(
        attribute(0xC0, 7, (23456).to_bytes(2) + HOP),
        attribute(0xC0, 17, segment(64500, WIDE, 64510)),
        attribute(0xC0, 18, aggregator),
    )
    assert encode(Update(PEER, sent, [PREFIX]), four_byte_as=False)[0] == [update_body(block)]


def test_a_long_path_is_split_into_segments():
    (body,), _ = encode(Update(PEER, PLAIN._replace(as_path=(7,) * 600), [PREFIX]))
    path = segment(*[7] * 90) + 2 * segment(*[7] * 255)
    assert body == update_body(ORIGIN + attribute(0x40, 2, path) + NEXT_HOP)


def test_messages_are_filled_and_withdrawals_go_first():
    prefixes = [make_prefix(number << 8, 24) for number in range(2500)]
    bodies, _ = encode(Update(PEER, PLAIN, prefixes, prefixes))
    updates = [decode(body)[0] for body in bodies]
    assert [len(update.withdrawn) for update in updates] == [1018, 1018, 464, 0, 0, 0]
    assert [len(update.announced) for update in updates] == [0, 0, 0, 1012, 1012, 476]
    assert [prefix for update in updates for prefix in update.announced] == prefixes


@pytest.mark.parametrize("room, fitting", [(-30, 0), (0, 0), (3, 1), (4, 2)])
def test_a_route_that_fits_in_no_message_is_withdrawn(room, fitting):
    sent = PLAIN._replace(other=attribute(0xE0, 200, bytes(4096 - 23 - len(BASE) - 4 - room)))
    prefixes = [parse_prefix("10.0.0.0/8"), PREFIX]
    bodies, report = encode(Update(PEER, sent, prefixes))
    updates = [decode(body)[0] for body in bodies]
    assert [prefix for update in updates for prefix in update.announced] == prefixes[:fitting]
    assert [prefix for update in updates for prefix in update.withdrawn] == prefixes[fitting:]
    assert (report and report[1:3]) == (("too-large", 2 - fitting) if fitting < 2 else None)


words = st.integers(0, 2**32 - 1)
asns = st.integers(1, 65535) | st.integers(1, 2**32 - 1)
prefix_lists = st.lists(st.builds(make_prefix, words, st.integers(0, 32)), max_size=20)
others = st.tuples(
    st.just(b"") | asns.map(lambda asn: attribute(0xC0, 7, asn.to_bytes(4) + HOP)),
    st.just(b"") | st.binary(max_size=300).map(lambda value: attribute(0xE0, 99, value)),
).map(b"".join)
any_attributes = st.builds(
    Attributes,
    st.integers(0x0100_0000, 0xDFFF_FFFF),
    st.lists(asns | st.lists(asns, min_size=1, max_size=4).map(tuple), max_size=12).map(tuple),
    st.integers(0, 2),
    st.none() | words,
    st.none() | words,
    st.lists(words, max_size=80).map(tuple),
    others,
    st.just(()),
    st.lists(st.tuples(words, words, words), max_size=30).map(tuple),
    st.none() | words,
)


@given(any_attributes, prefix_lists, prefix_lists, st.booleans())
def test_round_trip(attributes, announced, withdrawn, four_byte_as):
    bodies, _ = encode(Update(PEER, attributes, announced, withdrawn), four_byte_as)
    events = [e for body in bodies for e in decode(body, four_byte_as=four_byte_as, internal=True)]
    expected = [Update(PEER, None, (), withdrawn)] * bool(withdrawn)
    assert events == expected + [Update(PEER, attributes, announced)] * bool(announced)


@pytest.mark.parametrize("four_byte_as", [True, False])
def test_whatever_survives_fuzzing_can_be_passed_on(four_byte_as):
    chance = random.Random(7606)
    seeds = [case.body for case in wire.MALFORMED.values()]
    seeds += encode(Update(PEER, wire.RICH, [PREFIX]), four_byte_as)[0] * len(seeds)
    decoder = UpdateDecoder(PEER, four_byte_as)
    passed_on = 0
    for _ in range(15_000):
        try:
            events = decoder.decode(wire.mutate(chance.choice(seeds), chance))
        except ProtocolError:
            continue
        for event in events:
            if isinstance(event, Update) and event.announced:
                assert decode(encode(event)[0][-1]) == [event._replace(withdrawn=())]
                passed_on += 1
    assert passed_on > 1000


def test_the_caches_stop_growing():
    decoder, encoder = UpdateDecoder(PEER), UpdateEncoder()
    peaks = []
    tracemalloc.start()
    try:
        for med in range(10_000):
            body = update_body(BASE + attribute(0x80, 4, med.to_bytes(4)), NLRI)
            encoder.encode(decoder.decode(body)[0])
            if med % 5000 == 4999:
                peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
