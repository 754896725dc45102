import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.wire.add_path import UNREADABLE, PathDecoder
from supercharger.bgp.wire.messages import IPV4, IPV6, ProtocolError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import EndOfRib, PathUpdate, Update
from tests.bgp import wire
from tests.bgp.scripted import running
from tests.waiting import asynchronous

ADD_PATH = 69
SENDS = b"\0\1\1\2"


def path(number, nlri=wire.NLRI):
    return number.to_bytes(4) + nlri


def decode(body):
    return PathDecoder(1, True, True, [IPV4]).decode(body)


def with_capability(body, value):
    parameter = bytes([2, len(value) + 2, ADD_PATH, len(value)]) + value
    return body[:9] + bytes([body[9] + len(parameter)]) + body[10:] + parameter


async def establish(peer, capability):
    line = await peer.calls.get()
    ours = await line.expect(wire.OPEN)
    line.send(wire.OPEN, with_capability(wire.open_body(peer.asn, peer.router_id), capability))
    line.send(wire.KEEPALIVE)
    return line, ours, await peer.event()


@asynchronous
async def test_paths_arrive_with_their_identifiers():
    async with running(BuiltinSpeaker, add_path=True) as (_, peer):
        line, ours, up = await establish(peer, SENDS)
        assert bytes([ADD_PATH, 4]) + b"\0\1\1\1" in ours
        assert up.add_path
        nlri = path(1) + path(0xFFFF_FFFF) + path(3, b"\0")
        line.send(wire.UPDATE, wire.update_body(nlri=nlri, withdrawn=path(7)))
        line.send(wire.UPDATE, bytes(4))
        announced, ids = [wire.PREFIX, wire.PREFIX, 0], [1, 0xFFFF_FFFF, 3]
        expected = PathUpdate(peer.address, wire.PLAIN, announced, ids, [wire.PREFIX], [7])
        assert await peer.event() == expected
        assert await peer.event() == EndOfRib(peer.address)


@pytest.mark.parametrize(
    ("asked", "capability"),
    [
        (False, SENDS),
        (True, b"\0\1\1\1"),
        (True, b"\0\1\x80\2"),
        (True, b"\0\1\1\6"),
        (True, b"\0"),
    ],
    ids=["not asked", "it only receives", "another family", "unknown mode", "cut short"],
)
@asynchronous
async def test_without_agreement_routes_have_no_identifiers(asked, capability):
    async with running(BuiltinSpeaker, add_path=asked) as (_, peer):
        line, _, up = await establish(peer, capability)
        assert not up.add_path
        line.send(wire.UPDATE, wire.update_body())
        assert await peer.event() == Update(peer.address, wire.PLAIN, [wire.PREFIX])


def test_the_multiprotocol_attributes_have_identifiers_too():
    reach = wire.attribute(0x80, 14, b"\0\1\1\4" + wire.HOP + b"\0" + path(5))
    unreach = wire.attribute(0x80, 15, b"\0\1\1" + path(6))
    events = decode(wire.update_body(wire.ORIGIN + wire.PATH + reach + unreach, b""))
    assert events == [PathUpdate(1, wire.PLAIN, [wire.PREFIX], [5], [wire.PREFIX], [6])]


def test_ipv6_paths_have_identifiers_where_that_family_agreed_to_them():
    prefix, nlri = parse_prefix("2001:db8::/32"), b"\x20" + wire.HOP6[:4]
    attributes = wire.PLAIN._replace(next_hop=parse_address("2001:db8::1"))
    for families, routes, ids in ([IPV6], path(5, nlri), [5]), ([IPV4], nlri, [0]):
        reach = wire.attribute(0x80, 14, b"\0\2\1\x10" + wire.HOP6 + b"\0" + routes)
        body = wire.update_body(wire.ORIGIN + wire.PATH + reach, b"")
        events = PathDecoder(1, True, True, families).decode(body)
        assert events == [PathUpdate(1, attributes, [prefix], ids, [], [])]


def test_a_route_that_cannot_be_read_is_not_taken_for_withdrawn():
    confederation = wire.attribute(0x40, 2, wire.segment(65000, kind=3))
    events = decode(wire.update_body(wire.ORIGIN + confederation + wire.NEXT_HOP, path(5)))
    assert events == [PathUpdate(1, UNREADABLE, [wire.PREFIX], [5], [], [])]


def test_a_route_that_cannot_be_read_keeps_its_originator():
    mapped = bytes(10) + b"\xff\xff" + wire.HOP
    reach = wire.attribute(0x80, 14, b"\0\2\1\x10" + mapped + b"\0" + path(5, b"\0"))
    body = wire.update_body(
        reach + wire.ORIGIN + wire.PATH + wire.attribute(0x80, 9, wire.HOP), b""
    )
    (update,) = PathDecoder(1, True, True, [IPV6]).decode(body)
    assert update.attributes == UNREADABLE._replace(reflected_from=(wire.PLAIN.next_hop,))


@pytest.mark.parametrize("nlri", [path(1)[:-1], path(1, b""), b"\0", path(1, bytes([33]) * 6)])
def test_a_path_that_is_cut_short_or_too_long_ends_the_session(nlri):
    with pytest.raises(ProtocolError) as raised:
        decode(wire.update_body(nlri=path(9) + nlri))
    assert raised.value.notification[:2] == (3, 10)
