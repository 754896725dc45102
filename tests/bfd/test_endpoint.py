"""The protocol on a simulated clock and wire."""

from itertools import pairwise
from random import Random

import pytest

from supercharger.bfd.endpoint import Endpoint
from supercharger.bfd.packet import Diagnostic, Packet, State, decode, encode
from supercharger.bfd.session import Session, Timers
from supercharger.model.events import BfdEvent, BfdState

UP, QUIET, DOWN, ADMIN_DOWN = BfdState
FAST = Timers(30_000, 3)
PAUSING = Timers(30_000, 3, pause_s=120)
US, PEER, OTHER = 1, 2, 3


class Wire:
    """US has a session with PEER and one with OTHER."""

    def __init__(self, ours=FAST, theirs=FAST, seed=0):
        self.now = 0.0
        self.cut, self.stalled = set(), set()
        self.queue, self.sent, self.events = [], [], []
        self.nodes = {name: self._node(name, Random(seed * 9 + name)) for name in (US, PEER, OTHER)}
        self.nodes[US].configure({PEER: ours, OTHER: ours})
        self.nodes[PEER].configure({US: theirs})
        self.nodes[OTHER].configure({US: theirs})

    def _node(self, name, random):
        def send(to, data):
            self.sent.append((self.now, name, to, decode(data)))
            if (name, to) not in self.cut:
                self.queue.append((self.now, name, to, data))

        return Endpoint(send, lambda event: self.events.append((self.now, name, event)), random)

    def run(self, seconds):
        end = self.now + seconds
        awake = {name: node for name, node in self.nodes.items() if name not in self.stalled}
        while True:
            while due := [item for item in self.queue if item[2] in awake]:
                self.queue = [item for item in self.queue if item[2] not in awake]
                for arrived, source, to, data in due:
                    awake[to].receive(source, 255, data, arrived, self.now)
            self.now = max(self.now, min(end, *(node.next_timer for node in awake.values())))
            if self.now >= end:
                return self
            for node in awake.values():
                node.advance(self.now, self.now)

    def settle(self):
        self.run(3)
        assert self.states() == [UP]
        self.sent.clear()
        self.events.clear()
        return self

    def restart(self, away_s):
        self.nodes[US].leave()
        self.nodes[US] = self._node(US, Random(self.now))
        self.run(away_s).nodes[US].configure({PEER: PAUSING, OTHER: PAUSING}, self.now)
        return self

    def seen_by_peer(self):
        return [event.state for _, name, event in self.events if name == PEER]

    def reports(self):
        return [(at, e) for at, name, e in self.events if (name, e.neighbour) == (US, PEER)]

    def states(self):
        return [event.state for _, event in self.reports()]

    def packets(self, source=US, to=PEER):
        return [(at, packet) for at, *ends, packet in self.sent if ends == [source, to]]

    def gaps(self):
        return [b - a for (a, _), (b, _) in pairwise(self.packets())]


HELLO = Packet(State.DOWN, 0, 3, 7, 0, 1_000_000, 30_000)


def test_the_wire_format():
    packet = Packet(State.UP, 3, 5, 1, 2, 30_000, 50_000, poll=True)
    data = bytes.fromhex("23e00518 00000001 00000002 00007530 0000c350 00000000")
    assert encode(packet) == data
    assert decode(data) == packet


def changed(at, value):
    data = bytearray(encode(HELLO))
    data[at] = value
    return bytes(data)


@pytest.mark.parametrize(
    ("source", "ttl", "data", "accepted"),
    [
        pytest.param(PEER, 255, encode(HELLO), True, id="good"),
        pytest.param(PEER, 254, encode(HELLO), False, id="routed"),
        pytest.param(OTHER, 255, encode(HELLO), False, id="stranger"),
        pytest.param(PEER, 255, encode(HELLO)[:23], False, id="short"),
        pytest.param(PEER, 255, changed(0, 0), False, id="version"),
        pytest.param(PEER, 255, changed(1, 0x41), False, id="multipoint"),
        pytest.param(PEER, 255, changed(1, 0x44), False, id="authenticated"),
        pytest.param(PEER, 255, changed(1, 0x80), False, id="init-to-nobody"),
        pytest.param(PEER, 255, changed(2, 0), False, id="multiplier"),
        pytest.param(PEER, 255, changed(3, 23), False, id="length-small"),
        pytest.param(PEER, 255, changed(3, 25), False, id="length-large"),
        pytest.param(PEER, 255, changed(7, 0), False, id="my-discriminator"),
        pytest.param(PEER, 255, changed(11, 9), False, id="your-discriminator"),
    ],
)
def test_reception_checks(source, ttl, data, accepted):
    sent = []
    endpoint = Endpoint(lambda _, data: sent.append(decode(data).state), print, Random(0))
    endpoint.configure({PEER: FAST})
    endpoint.receive(source, ttl, data, 0, 0)
    endpoint.advance(0, 0)
    assert sent == [State.INIT if accepted else State.DOWN]


def test_packets_are_slow_until_the_session_is_up():
    wire = Wire()
    wire.cut.add((PEER, US))
    wire.run(20)
    assert {packet.desired_min_tx for _, packet in wire.packets()} == {1_000_000}
    assert 0.75 <= min(wire.gaps()) <= max(wire.gaps()) <= 1
    assert wire.states() == []


@pytest.mark.parametrize(("multiplier", "longest"), [(1, 0.9), (2, 1), (3, 1)])
def test_a_healthy_session_is_jittered_and_reports_nothing(multiplier, longest):
    wire = Wire(Timers(30_000, multiplier), Timers(50_000, multiplier)).settle().run(20)
    assert 0.75 <= min(wire.gaps()) / 0.05 < 0.77
    assert longest - 0.02 < max(wire.gaps()) / 0.05 <= longest
    assert wire.events == []
    assert not any(packet.poll for _, packet in wire.packets())


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        (Timers(30_000, 3), {QUIET: 0.045, DOWN: 0.090}),
        (Timers(10_000, 2), {QUIET: 0.0375, DOWN: 0.060}),
        (Timers(100_000, 5), {QUIET: 0.250, DOWN: 0.500}),
        (Timers(30_000, 1), {DOWN: 0.030}),
    ],
)
def test_silence_is_reported_on_time(theirs, expected):
    wire = Wire(theirs=theirs).settle().run(1)
    last, _ = wire.packets(PEER, US)[-1]
    wire.cut.add((PEER, US))
    wire.run(5)
    assert wire.states() == list(expected)
    assert {event.state: at - last for at, event in wire.reports()} == pytest.approx(expected)
    packet = wire.packets()[-1][1]
    assert (packet.diagnostic, packet.your_discriminator) == (Diagnostic.DETECTION_TIME_EXPIRED, 0)
    wire.cut.clear()
    assert wire.run(3).states()[-1] is UP


def test_a_short_silence_is_quiet_and_nothing_more():
    wire = Wire(theirs=Timers(30_000, 6)).settle()
    wire.cut.add((PEER, US))
    wire.run(0.1).cut.clear()
    assert wire.run(1).states() == [QUIET]


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize(
    ("cut", "witnessed"),
    [({(PEER, US)}, True), ({(US, PEER)}, True), ({(PEER, US), (OTHER, US)}, False)],
)
def test_a_failure_is_witnessed_unless_our_own_link_is_gone(cut, witnessed, seed):
    wire = Wire(seed=seed).settle()
    wire.cut = cut
    wire.run(1)
    downs = [e.witnessed for _, name, e in wire.events if name == US and e.state is DOWN]
    assert downs == [witnessed] * len(cut)


def test_turning_a_session_off_is_no_failure():
    wire = Wire().settle()
    wire.nodes[PEER].configure({})
    assert wire.run(10).states() == [ADMIN_DOWN]


@pytest.mark.parametrize(("stall", "states"), [(0.05, []), (0.5, [ADMIN_DOWN, UP])])
def test_our_own_stall_is_not_the_neighbours_fault(stall, states):
    wire = Wire().settle()
    wire.stalled = {US}
    wire.run(stall).stalled = set()
    assert wire.run(3).states() == states


@pytest.mark.parametrize("away_s", [0, 0.5, 50])
@pytest.mark.parametrize("theirs", [FAST, Timers(1_000_000, 3)])
def test_the_neighbour_does_not_notice_a_restart(away_s, theirs):
    wire = Wire(PAUSING, theirs).settle().restart(away_s).run(10)
    assert (wire.states(), wire.seen_by_peer()) == ([UP], [])
    wire.cut.add((US, PEER))
    assert wire.run(3.1 * theirs.interval / 1e6).seen_by_peer() == [QUIET, DOWN]


def test_a_successor_that_leaves_before_it_has_heard_anything_keeps_the_pause():
    wire = Wire(PAUSING).settle().restart(1).restart(1).run(1)
    assert (wire.states(), wire.seen_by_peer()) == ([UP], [])


def test_a_pause_runs_out_and_the_session_starts_afresh():
    wire = Wire(PAUSING).settle().restart(125)
    assert [at - 3 for at, name, e in wire.events if name == PEER and e.state is DOWN] == [120]
    assert wire.run(3).states() == [UP]


def test_a_resumed_session_that_the_neighbour_had_given_up_is_not_its_fault():
    wire = Wire(PAUSING).settle()
    wire.stalled = {US}
    wire.nodes[US] = wire.run(1)._node(US, Random(1))
    wire.nodes[US].configure({PEER: PAUSING}, wire.now)
    wire.stalled = set()
    assert wire.run(3).states() == [UP, ADMIN_DOWN, UP]


def test_two_ends_that_both_listen_first_still_meet():
    assert Wire(PAUSING, PAUSING).run(3).states() == [UP]


def test_a_pause_of_the_whole_machine_is_excused():
    wire = Wire().settle()
    wire.now += 1
    for node in wire.nodes.values():
        node.excuse(wire.now, 1)
    assert wire.run(1).events == []


def test_excuses_run_out():
    wire = Wire().settle()
    wire.cut |= {(PEER, US), (US, PEER)}
    for _ in range(10):
        wire.run(0.02).nodes[US].excuse(wire.now, 0.02)
    assert wire.states()[-1] is DOWN


def test_unread_packets_hold_a_timeout_back():
    wire = Wire().settle()
    wire.nodes[US].advance(wire.now + 1, heard_until=wire.now)
    assert wire.events == []


def test_timers_change_without_a_flap():
    wire = Wire(theirs=Timers(10_000, 3)).settle()
    for interval in (300_000, 20_000, 1_500_000, 10_000):
        wire.nodes[US].configure({PEER: Timers(interval, 3)})
        wire.run(8)
        assert 0.75 <= wire.gaps()[-1] * 1e6 / interval <= 1
    assert wire.states() == []
    assert not any(packet.poll and packet.final for *_, packet in wire.sent)


def up_session():
    session = Session(1, FAST, Random(0))
    up = Packet(State.UP, 0, 200, 7, 1, 30_000, 30_000)
    session.receive(up._replace(state=State.INIT), 0)
    assert [packet.poll for packet in session.transmit(0)] == [True]
    session.receive(up._replace(final=True), 0)
    return session, up


def test_a_slower_rate_waits_for_the_final():
    session, up = up_session()
    session.timers = Timers(500_000, 3)
    session.receive(up, 0)
    assert [(p.poll, p.desired_min_tx) for p in session.transmit(0.03)] == [(True, 500_000)]
    assert session.next_timer <= 0.06
    session.receive(up._replace(final=True), 0.03)
    assert session.next_timer > 0.4


@pytest.mark.parametrize("wish", [{"required_min_rx": 0}, {"demand": True}])
def test_a_neighbour_that_wants_no_packets_gets_only_finals(wish):
    session, up = up_session()
    session.receive(up._replace(poll=True, **wish), 0)
    assert [packet.final for packet in session.transmit(1)] == [True]


@pytest.mark.parametrize("seed", range(10))
def test_any_garbage_leaves_events_in_order_and_the_session_able_to_recover(seed):
    random, wire = Random(seed), Wire(PAUSING, seed=seed).run(1)
    for _ in range(300):
        if seed % 2 and random.random() < 0.05:
            wire.restart(random.random()).events.append((0, US, BfdEvent(PEER, ADMIN_DOWN)))
        data = bytearray(encode(random.choice(wire.packets(PEER, US))[1]))
        for _ in range(random.randrange(3)):
            data[random.choice([1, random.randrange(24)])] = random.randrange(256)
        wire.nodes[US].receive(PEER, 255, bytes(data), wire.now, wire.now)
        wire.cut = random.choice([set(), set(), {(PEER, US)}, {(US, PEER)}])
        wire.run(random.random() / 10)
    wire.cut = set()
    states = wire.run(10).states()
    assert DOWN in states
    for before, after in pairwise([DOWN, *states]):
        assert after is ADMIN_DOWN or (after is UP) == (before in (DOWN, ADMIN_DOWN))
    assert wire.packets()[-1][1].state == wire.packets(PEER, US)[-1][1].state == State.UP
