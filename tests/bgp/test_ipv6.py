"""IPv6 on the wire and through every speaker. Messages are built and read byte by byte."""

import asyncio
import contextlib
import dataclasses
import ipaddress
import random
import re
import socket
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger import control
from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker, OwnExaBgpSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.bgp.wire.messages import ProtocolError
from supercharger.bgp.wire.updates import UpdateDecoder, UpdateEncoder
from supercharger.daemon import control_server
from supercharger.model.addresses import IPV6, Family, make_prefix, parse_address, parse_prefix
from supercharger.model.events import EndOfRib, Ignored, Refresh, SessionUp, Update
from tests.bgp import wire
from tests.bgp.scripted import OUR_ADDRESS, OUR_ASN, THEIR_ASN, Neighbour
from tests.bgp.test_own_exabgp import COMMAND, EXAMPLES
from tests.bgp.wire import HOP6, NLRI, ORIGIN, PATH, PLAIN, PREFIX, attribute, update_body
from tests.waiting import asynchronous, until

V4, V6 = b"\0\1\1", b"\0\2\1"
PREFIX6, NLRI6 = parse_prefix("2001:db8:a0::/43"), bytes.fromhex("2b20010db800a0")
LINK_LOCAL = bytes.fromhex("fe80") + (1).to_bytes(14)
PLAIN6 = PLAIN._replace(next_hop=parse_address("2001:db8::1"))
END_OF_RIB6 = update_body(attribute(0x80, 15, V6), b"")
LOOPBACK6 = parse_address("::1")


def reach(nlri=NLRI6, hop=HOP6, family=V6):
    return attribute(0x80, 14, family + bytes([len(hop)]) + hop + b"\0" + nlri)


def decode(attributes, nlri=b"", withdrawn=b"", **session):
    decoder = UpdateDecoder(1, families=tuple(Family), **session)
    first, again = (decoder.decode(update_body(attributes, nlri, withdrawn)) for _ in range(2))
    assert first == again
    return first


@pytest.mark.parametrize(
    ("hop", "expected"),
    [
        (HOP6, "2001:db8::1"),
        (HOP6 + LINK_LOCAL, "2001:db8::1"),
        (bytes(16) + LINK_LOCAL, "fe80::1"),
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_next_hops(hop, expected, first):
    parts = [reach(hop=hop), ORIGIN + PATH]
    attributes = PLAIN._replace(next_hop=parse_address(expected))
    assert decode(b"".join(parts if first else parts[::-1])) == [Update(1, attributes, [PREFIX6])]


@pytest.mark.parametrize("hop", [bytes(16), b"\xff\2" + bytes(14), wire.HOP])
def test_a_next_hop_that_no_host_has_costs_only_its_routes(hop):
    report, update = decode(reach(hop=hop) + ORIGIN + PATH)
    assert report.kind == "malformed" and update == Update(1, None, (), [PREFIX6])


def test_host_bits_are_masked_and_the_default_route_is_not_ipv4s():
    (update,) = decode(reach(NLRI6[:-1] + b"\xbf" + b"\0") + ORIGIN + PATH)
    assert update.announced == [PREFIX6, parse_prefix("::/0")] != [PREFIX6, 0]


def test_one_message_with_both_families_becomes_an_update_for_each():
    unreach = attribute(0x80, 15, V6 + b"\0")
    assert decode(reach() + unreach + wire.BASE, NLRI, b"\0") == [
        Update(1, PLAIN, [PREFIX], [0]),
        Update(1, PLAIN6, [PREFIX6], [parse_prefix("::/0")]),
    ]


def test_an_ipv4_route_has_an_ipv6_next_hop_only_by_agreement():
    attributes = reach(NLRI, family=V4) + ORIGIN + PATH
    assert decode(attributes, extended_next_hop=True) == [Update(1, PLAIN6, [PREFIX])]
    assert decode(attributes)[1] == Update(1, None, (), [PREFIX])
    (message,), report = UpdateEncoder(True, False).encode(Update(1, PLAIN6, [PREFIX]))
    assert message[19:] == update_body(b"", b"", NLRI) and report.kind == "ipv6-next-hop"


def routes_in(body):
    """Family, next hop (None if withdrawn) and network of each route, read without the codec."""
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    values, data = {}, body[start:end]
    while data:
        head = 4 if data[0] & 0x10 else 3
        size = head + int.from_bytes(data[2:head])
        values[data[1]], data = data[head:size], data[size:]
    lists = [(V4, None, body[2 : start - 2]), (V4, values.get(3), body[end:])]
    if value := values.get(14):
        lists.append((value[:3], value[4 : 4 + value[3]], value[5 + value[3] :]))
    if value := values.get(15):
        lists.append((value[:3], None, value[3:]))
    for family, hop, data in lists:
        while data:
            size = 1 + (data[0] + 7) // 8
            address = data[1:size].ljust(4 if family == V4 else 16, b"\0")
            yield str(ipaddress.ip_network((address, data[0]))), hop
            data = data[size:]


@given(st.integers(0, 2**32), st.integers(1, 900), st.booleans())
def test_any_number_of_routes_fits_into_messages_and_reads_back(seed, count, announce):
    chance = random.Random(seed)
    drawn = [(chance.getrandbits(128), chance.randrange(129)) for _ in range(count)]
    prefixes = [make_prefix(IPV6 | address, length) for address, length in drawn]
    update = Update(1, PLAIN6, prefixes) if announce else Update(1, None, (), prefixes)
    messages, report = UpdateEncoder().encode(update)
    assert report is None and all(len(message) <= 4096 for message in messages)
    assert [route for message in messages for route in routes_in(message[19:])] == [
        (str(ipaddress.IPv6Network(each, strict=False)), HOP6 if announce else None)
        for each in drawn
    ]
    decoder = UpdateDecoder(1, families=[Family.IPV6])
    read = [event for message in messages for event in decoder.decode(message[19:])]
    assert [p for event in read for p in (*event.announced, *event.withdrawn)] == prefixes


def test_the_quick_way_and_the_slow_one_agree_on_fuzzed_updates():
    chance, read = random.Random(4760), 0
    quick, slow = (UpdateDecoder(1, families=tuple(Family)) for _ in range(2))
    slow._decode_ipv6 = lambda data: None

    def outcome(decoder, body):
        try:
            return decoder.decode(body)
        except ProtocolError as error:
            return error.notification[:2]

    for _ in range(5000):
        parts = [reach(NLRI6 * 3, HOP6 + LINK_LOCAL), ORIGIN, PATH]
        body = wire.mutate(update_body(b"".join(chance.sample(parts, 3)), b""), chance)
        if len(body) >= 4:
            result = outcome(quick, body)
            assert result == outcome(slow, body)
            read += isinstance(result, list)
    assert 500 < read < 4900


# The speakers


def open_body(families, extended_next_hop=False):
    """Graceful restart for every family, with forwarding state for IPv6 alone."""
    capabilities = b"".join(b"\1\4" + family[:2] + b"\0\1" for family in families)
    restart = b"\0\x5a" + b"".join(f + (b"\x80" if f == V6 else b"\0") for f in families)
    capabilities += b"\2\0\x41\4" + THEIR_ASN.to_bytes(4) + bytes([64, len(restart)]) + restart
    capabilities += b"\5\6\0\1\0\1\0\2" * extended_next_hop
    fixed = struct.pack("!BHHIB", 4, THEIR_ASN, 90, 7, len(capabilities) + 2)
    return fixed + bytes([2, len(capabilities)]) + capabilities


@contextlib.contextmanager
def own_exabgp(remote, path, host, ours):
    text = (EXAMPLES / "exabgp.conf").read_text()
    text = re.sub("run .*;", f"run {COMMAND} exabgp --socket {path};", text)
    text = text.replace("10.0.0.11", host).replace("address 10.0.0.2", f"address {ours}")
    text = text.replace("ipv4 unicast;", " ".join(f"{f} unicast;" for f in remote.families))
    extended = "nexthop { ipv4 unicast ipv6; }" * remote.extended_next_hop
    text = text.replace("manual-eor", f"connect {remote.port}; {extended} manual-eor")
    (file := path.with_name("exabgp.conf")).write_text(text.replace("packets;", ""))
    settings = {"exabgp_daemon_user": "root", "exabgp_api_cli": "false", "PATH": "/usr/bin:/bin"}
    with subprocess.Popen([COMMAND.with_name("exabgp"), file], env=settings) as process:
        try:
            yield
        finally:
            process.kill()


@contextlib.asynccontextmanager
async def session(kind, host, both_families, **settings):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine's loopback has no IPv6")
    peer = Neighbour(parse_address(host), THEIR_ASN)
    server = await asyncio.start_server(peer.answer, host, 0)
    peer.socket = server.sockets[0]
    port = peer.socket.getsockname()[1]
    remote = Remote(peer.address, THEIR_ASN, port, restart_time_s=120, both_families=both_families)
    remote = dataclasses.replace(remote, **settings)
    local = Local(OUR_ASN, OUR_ADDRESS, 0, address6=LOOPBACK6)
    with contextlib.ExitStack() as stack:
        stack.callback(server.close)
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "control.sock")
        bind = [lambda: control_server.bound(control.for_exabgp(path))] * (kind is OwnExaBgpSpeaker)
        speaker = kind(local, [remote], peer.events.append, *bind)
        speaker.leave_quietly()
        task = asyncio.create_task(speaker.run())
        try:
            if bind:
                await until(control.for_exabgp(path).exists)
                ours = "::1" if ":" in host else "127.79.0.2"
                stack.enter_context(own_exabgp(remote, path, host, ours))
            yield speaker, peer
        finally:
            for line in peer.lines:
                line.writer.close()
            task.cancel()
            await asyncio.wait([task])


async def establish(peer, body):
    line = await peer.calls.get()
    line.their_open = await line.expect(wire.OPEN)
    line.send(wire.OPEN, body)
    await line.expect(wire.KEEPALIVE)
    line.send(wire.KEEPALIVE)
    return line


SPEAKERS = [BuiltinSpeaker, ExaBgpSpeaker, OwnExaBgpSpeaker]


@pytest.mark.parametrize(
    ("host", "both"),
    [("::1", False), ("::1", True), ("127.79.1.1", True)],
    ids=["6", "46/6", "46/4"],
)
@pytest.mark.parametrize("kind", SPEAKERS, ids=lambda kind: kind.__name__)
@asynchronous
async def test_routes_of_each_family_pass_both_ways(kind, host, both):
    extended = both and ":" in host
    async with session(kind, host, both) as (speaker, peer):
        line = await establish(peer, open_body([V4, V6][not both :], extended))
        assert b"\1\4\0\2\0\1" in line.their_open
        assert (b"\1\4\0\1\0\1" in line.their_open) == both
        assert (b"\5\6\0\1\0\1\0\2" in line.their_open) == extended
        if both:
            up = await peer.event(SessionUp)
            assert (up.restart_time_s, up.kept_forwarding) == (90, False)
        up = await peer.event(SessionUp)
        assert (up.family, up.restart_time_s, up.kept_forwarding) == (Family.IPV6, 90, True)

        line.send(wire.UPDATE, update_body(reach(hop=HOP6 + LINK_LOCAL) + ORIGIN + PATH, b""))
        line.send(wire.UPDATE, update_body(attribute(0x80, 15, V6 + NLRI6), b""))
        line.send(wire.UPDATE, END_OF_RIB6)
        assert await peer.event(Update) == Update(peer.address, PLAIN6, [PREFIX6])
        assert await peer.event(Update) == Update(peer.address, None, (), [PREFIX6])
        assert await peer.event(EndOfRib) == EndOfRib(peer.address, Family.IPV6)
        if extended:
            line.send(wire.UPDATE, update_body(reach(NLRI, family=V4) + ORIGIN + PATH, b""))
            assert await peer.event(Update) == Update(peer.address, PLAIN6, [PREFIX])

        expected = {"2001:db8:a0::/43": HOP6}
        gone = parse_prefix("2001:db8:b0::/48")
        speaker.send([Update(peer.address, PLAIN6, [PREFIX6, gone])])
        speaker.send([Update(peer.address, None, (), [gone])])
        if both:
            speaker.send([Update(peer.address, PLAIN6 if extended else PLAIN, [PREFIX])])
            expected["198.51.100.0/24"] = HOP6 if extended else wire.HOP
        speaker.send_end_of_rib(peer.address, Family.IPV6)
        table = {}
        while not ((body := await line.expect(wire.UPDATE)).endswith(V6) and len(body) < 12):
            table.update(routes_in(body))
        assert {network: hop for network, hop in table.items() if hop} == expected
        assert not [event for event in peer.events if isinstance(event, Ignored)]


@asynchronous
async def test_a_neighbour_that_lacks_one_family_keeps_its_session_for_the_other():
    async with session(BuiltinSpeaker, "127.79.1.1", True) as (_, peer):
        line = await establish(peer, open_body([V4]))
        for family in b"\0\2\0\1", b"\0\1\0\1":
            line.send(wire.REFRESH, family)
        assert (await peer.event()).refused == (Family.IPV6,)
        assert await peer.event() == Refresh(peer.address)


@asynchronous
async def test_a_neighbour_that_lacks_the_only_family_is_told_so():
    async with session(BuiltinSpeaker, "::1", False) as (_, peer):
        line = await peer.calls.get()
        await line.expect(wire.OPEN)
        line.send(wire.OPEN, open_body([V4]))
        assert await line.expect(wire.NOTIFICATION) == b"\2\7\1\4\0\2\0\1"


@asynchronous
async def test_a_password_and_ttl_security_guard_a_session_over_ipv6():
    async with session(BuiltinSpeaker, "::1", False, password="key", ttl_security=True) as (
        _,
        peer,
    ):
        address = struct.pack("HHI", socket.AF_INET6, 0, 0) + (1).to_bytes(16)
        option = address.ljust(130, b"\0") + struct.pack("=HI", 3, 0) + b"key".ljust(80, b"\0")
        peer.socket.setsockopt(socket.IPPROTO_TCP, 14, option)
        peer.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 255)
        peer.socket.setsockopt(socket.IPPROTO_IPV6, 73, 255)
        line = await establish(peer, open_body([V6]))
        line.send(wire.REFRESH, b"\0\2\0\1")
        assert await peer.event(Refresh) == Refresh(peer.address, Family.IPV6)
