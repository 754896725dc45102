import random

import pytest

from supercharger.bgp.wire.add_path import UNREADABLE
from supercharger.bmp.messages import BmpError
from supercharger.bmp.reports import MAX_PEERS, Reports
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import EndOfRib, PathUpdate, SessionDown, SessionUp, Update
from tests.bgp import wire as bgp
from tests.bgp.test_add_path import with_capability
from tests.bmp import wire

ROUTER, PEER = 1, parse_address(wire.PEER)
UP = SessionUp(PEER, wire.PEER_ID)
ANNOUNCED = Update(PEER, bgp.PLAIN, [bgp.PREFIX])


def monitored(*messages):
    data, reports, found, at = b"".join(messages), Reports(ROUTER, wire.OUR_ASN), [], 0
    while True:
        events, end = reports.read(data, at)
        found += events
        if end == at:
            return found
        at = end


def read(*messages):
    return [each.event for each in monitored(*messages)]


def with_path(*path, width=4, **peer):
    attribute = bgp.attribute(0x40, 2, bgp.segment(*path, width=width))
    return wire.routes(bgp.update_body(bgp.ORIGIN + attribute + bgp.NEXT_HOP), **peer)


def test_a_session_is_reported_from_start_to_end():
    cease = b"\3" + bgp.message(bgp.NOTIFICATION, b"\6\2")
    stream = wire.routes(), wire.routes(bytes(4)), wire.withdrawal(), wire.peer_down(cease)
    found = monitored(wire.initiation(), wire.peer_up(), wire.peer_up(flags=0), *stream)
    assert {each[:3] for each in found} == {(ROUTER, wire.PEER_ASN, wire.PEER_ID)}
    assert [each.event for each in found] == [
        UP,
        ANNOUNCED,
        EndOfRib(PEER),
        Update(PEER, None, (), [bgp.PREFIX]),
        SessionDown(PEER, "the router received NOTIFICATION 6/2 (administrative shutdown)"),
    ]


def test_the_local_preference_that_policy_gave_an_external_route_is_kept():
    body = bgp.update_body(bgp.BASE + bgp.attribute(0x40, 5, (200).to_bytes(4)))
    assert read(wire.peer_up(), wire.routes(body))[1].attributes.local_pref == 200


@pytest.mark.parametrize(
    "message",
    [
        wire.routes(flags=0),
        wire.routes(flags=wire.POST_POLICY | wire.ADJ_RIB_OUT),
        wire.routes(kind=1),
        wire.routes(kind=3),
        wire.peer_down(kind=2),
        wire.peer_down(peer="192.0.2.9"),
        wire.routes(bytes(4), peer="192.0.2.9"),
        wire.message(1, wire.about() + bytes(4)),
        wire.message(200, b"anything"),
    ],
    ids=["pre-policy", "out", "VRF", "Loc-RIB", "VRF down", "never up", "its end", "stats", "new"],
)
def test_what_is_not_about_the_routers_accepted_routes_is_skipped(message):
    assert read(wire.peer_up(), message, wire.routes()) == [UP, ANNOUNCED]


def test_the_routers_own_routes_come_from_a_peer_that_was_never_up():
    body = bgp.update_body(bgp.ORIGIN + bgp.attribute(0x40, 2) + bgp.attribute(0x40, 3, bytes(4)))
    own = read(wire.routes(body, peer="0.0.0.0"))
    assert own == [SessionUp(0, wire.PEER_ID), Update(0, UNREADABLE, [bgp.PREFIX])]


def test_both_families_are_read_and_kept_apart():
    prefix, nlri = parse_prefix("2001:db8::/32"), b"\x20" + bgp.HOP6[:4]
    reach = bgp.attribute(0x80, 14, b"\0\2\1\x10" + bgp.HOP6 + b"\0" + nlri)
    bodies = bgp.ORIGIN + bgp.PATH + reach, bgp.attribute(0x80, 15, b"\0\2\1" + nlri)
    assert read(*(wire.routes(bgp.update_body(b, b"")) for b in bodies), wire.withdrawal())[1:] == [
        Update(PEER, bgp.PLAIN._replace(next_hop=parse_address("2001:db8::1")), [prefix]),
        Update(PEER, None, (), [prefix]),
        Update(PEER, None, (), [bgp.PREFIX]),
    ]


def test_a_peer_may_have_an_ipv6_address():
    assert read(wire.peer_up(peer="2001:db8::1"))[0].neighbour == parse_address("2001:db8::1")


@pytest.mark.parametrize(
    ("router", "local_as", "reported", "held"),
    [
        (b"FRRouting 8.4.4", 64496, (64496, 64500), (64500,)),
        (b"FRRouting 10.6.1", 64496, (64496, 64496, 64500), (64496, 64500)),
        (b"FRRouting 8.4.4", 64499, (64499, 64496, 64499, 64500), (64499, 64500)),
        (b"FRRouting 10.7.0", 64496, (64496, 64500), (64496, 64500)),
        (b"Juniper", 64496, (64496, 64500), (64496, 64500)),
    ],
)
def test_the_as_that_frr_adds_to_each_path_is_taken_off(router, local_as, reported, held):
    up = wire.peer_up(sent=bgp.open_body(local_as, 1))
    assert read(wire.initiation(router), up, with_path(*reported))[1].attributes.as_path == held


def test_two_byte_as_numbers_are_known_by_their_flag_or_from_frr_by_the_open():
    flagged = with_path(64500, 64510, width=2, flags=wire.POST_POLICY | wire.TWO_BYTE_AS)
    assert read(wire.peer_up(), flagged) == [UP, ANNOUNCED]
    up = wire.peer_up(received=bgp.open_body(64500, 2, four_byte_as=False))
    frr = wire.initiation(b"FRRouting 8.4.4"), up, with_path(64496, 64500, 64510, width=2)
    assert read(*frr) == [UP, ANNOUNCED]


def test_a_session_with_add_path_has_identifiers_except_from_frr():
    up = wire.peer_up(
        with_capability(bgp.open_body(64496, 1), b"\0\1\1\1"),
        with_capability(bgp.open_body(64500, 2), b"\0\1\1\2"),
    )
    numbered = wire.routes(bgp.update_body(nlri=(9).to_bytes(4) + bgp.NLRI))
    assert read(up, numbered)[1] == PathUpdate(PEER, bgp.PLAIN, [bgp.PREFIX], [9], [], [])
    assert read(wire.initiation(b"FRRouting 9.1"), up, wire.routes()) == [UP, ANNOUNCED]


@pytest.mark.parametrize("seed", range(5))
def test_joined_messages_leave_each_peer_with_the_same_routes(seed):
    chance, stream, expected = random.Random(seed), [], {}
    for _ in range(1000):
        peer, third = f"192.0.2.{chance.randrange(1, 4)}", chance.randrange(8)
        key, nlri = (parse_address(peer), parse_prefix(f"10.0.{third}.0/24")), b"\x18\x0a\0"
        nlri += bytes([third])
        if (kind := chance.random()) < 0.01:
            stream.append(wire.peer_down(peer=peer))
            expected = {k: med for k, med in expected.items() if k[0] != key[0]}
        elif kind < 0.4:
            stream.append(wire.withdrawal(nlri, peer=peer))
            expected.pop(key, None)
        else:
            expected[key] = chance.randrange(2)
            med = bgp.attribute(0x80, 4, expected[key].to_bytes(4))
            stream.append(wire.routes(bgp.update_body(bgp.BASE + med, nlri), peer=peer))
    held, events = {}, read(*stream)
    for event in events:
        if type(event) is SessionDown:
            held = {key: med for key, med in held.items() if key[0] != event.neighbour}
        elif type(event) is Update:
            for prefix in event.withdrawn:
                held.pop((event.neighbour, prefix), None)
            held |= {(event.neighbour, p): event.attributes.med for p in event.announced}
    assert held == expected
    assert len(events) < 0.8 * len(stream)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"\1\0\0\0\6\4", "version 1"),
        (b"\3\0\0\0\5\4", "5 bytes"),
        (b"\3\xff\xff\xff\xff\0", "4,294,967,295 bytes"),
        (wire.message(0, wire.about()[:-1]), "per-peer header is cut short"),
        (wire.message(0, wire.routes()[6:-1]), "inside it is cut short"),
        (wire.message(0, wire.about() + bgp.message(bgp.KEEPALIVE)), "no BGP message of type 2"),
        (wire.message(3, wire.about()), "inside it is cut short"),
        (wire.routes(b""), "has 19 bytes"),
        (wire.routes(bgp.update_body(nlri=b"\x21")), "malformed: a prefix has the length 33"),
        (wire.message(4, b"\0\1\0\7"), "information field is cut short"),
        (wire.message(5, wire.field(1, b"\0\2")), "the router ended it: out of resources"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(BmpError, match=cause):
        read(wire.peer_up(), message)


def test_the_number_of_peers_is_bounded():
    peers = [wire.withdrawal(peer=number) for number in range(MAX_PEERS + 1)]
    assert len(read(*peers[:-1])) == 2 * MAX_PEERS
    with pytest.raises(BmpError, match="more than 10,000 peers"):
        read(*peers)


def test_fuzzed_streams_give_events_or_a_refusal():
    paths = with_capability(bgp.open_body(64500, 2), b"\0\1\1\3\0\2\1\3")
    seeds = [
        wire.initiation(b"FRRouting 8.4"),
        wire.peer_up(),
        wire.peer_up(paths, paths),
        wire.peer_down(b"\1" + bgp.message(bgp.NOTIFICATION, b"\6\2\3abc")),
        wire.message(5, wire.field(1, b"\0\0")),
        wire.routes(),
        *(wire.routes(case.body) for case in bgp.MALFORMED.values()),
    ]
    chance, refused, accepted = random.Random(7854), 0, 0
    for _ in range(20_000):
        victim = bytearray(chance.choice(seeds[: chance.choice([6, None])]))
        for _ in range(chance.randrange(1, 4)):
            at = chance.randrange(5, len(victim) + 1)
            victim[at : at + chance.choice([0, 1, 1, 1, 30])] = chance.randbytes(
                chance.randrange(2)
            )
        if chance.random() < 0.9:
            victim[1:5] = len(victim).to_bytes(4)
        try:
            read(*chance.sample(seeds[:3], 2), bytes(victim), wire.routes(bytes(4)))
            accepted += 1
        except BmpError:
            refused += 1
    assert min(accepted, refused) > 4000


@pytest.mark.parametrize("six", [False, True])
def test_announcements_that_nobody_needs_are_skipped_but_none_that_undoes_a_withdrawal(six):
    unreach = bgp.attribute(0x80, 15, b"\0\2\1\x20\x20\x01\x0d\xb8")
    withdrawal = wire.routes(bgp.update_body(unreach, b"")) if six else wire.withdrawal()
    stream = wire.peer_up(), wire.routes(), wire.routes(bytes(4)), withdrawal, wire.routes()
    reports = Reports(ROUTER, wire.OUR_ASN)

    found, _ = reports.read(b"".join(stream), 0, announcements=False)

    gone = Update(PEER, None, (), [parse_prefix("2001:db8::/32") if six else bgp.PREFIX])
    assert [each.event for each in found] == [UP, EndOfRib(PEER), gone, ANNOUNCED]
    assert reports.post_policy >= 2
