"""When a probe counts as unanswered, and when a router or our own link is given up."""

from itertools import pairwise

import pytest

from supercharger.core.l2.rate_limit import ArpLimit
from supercharger.core.liveness.own_link import OwnLink
from supercharger.core.liveness.probes import Silence
from supercharger.core.liveness.routers import RouterWatch
from supercharger.model.events import ArpSeen, BfdState, LinkState, Loss, SessionDown
from tests.sim.network import ADDRESSES, HOSTS, IN_P, MACS, Network, P, Q, multihomed


def after(rounds):
    """A letter for each round: its probe is answered, or unanswered, or packets are lost."""
    silence = Silence()
    for now, outcome in enumerate(rounds, 100):
        silence.asked(now)
        if outcome == "a":
            silence.answered()
        silence.round_over(outcome != "l", 1, now)
    return silence


@pytest.mark.parametrize(
    ("rounds", "missed"),
    [("u", 0), ("uu", 1), ("uuuu", 3), ("uuua", 0), ("uuau", 0), ("ulu", 0), ("uuluu", 2)],
)
def test_a_probe_is_unanswered_only_once_the_next_round_shows_that_nothing_was_lost(rounds, missed):
    silence = after(rounds)

    assert (silence.missed, silence.awaited) == (missed, not rounds.endswith("a"))


def test_a_late_marker_puts_the_next_probe_off_and_a_prompt_one_does_not():
    def next_probe(marker_at):
        silence = Silence()
        silence.asked(100)
        silence.round_over(True, 0.5, marker_at)
        return silence.due

    assert next_probe(100.01) == 100.5
    assert 103 < next_probe(103) <= 103.5


def test_a_router_is_dead_after_three_probes_50_ms_apart():
    watch, asked = RouterWatch(), []
    router = Network().engine.neighbours[ADDRESSES["edge"]]
    watch.doubt(router, 100)

    for step in range(1000):
        now = 100 + step / 1000
        if watch.probe(lambda address, now=now: asked.append(now), now):
            watch.judge(True, now)
        if list(watch.dead(True, now)):
            break

    assert now == pytest.approx(100.15, abs=0.004)
    assert [b - a for a, b in pairwise(asked)] == pytest.approx([0.05] * 3, abs=0.002)


def test_our_prefixes_outlive_a_routers_bfd_alarm_by_five_seconds():
    network = multihomed(router="bfd = {}")
    network.announce("edge", Q)
    network.run(20, step=1)

    network.event(SessionDown(ADDRESSES["edge"], "BFD is down", Loss.CLOSED))

    network.run(4.9)
    assert network.listeners["a"].routes
    network.run(0.5)
    assert not network.listeners["a"].routes


def test_the_quiet_of_an_earlier_silence_says_nothing_of_this_one():
    neighbours = Network(router="bfd = {}").engine.neighbours
    edge, a, b = (neighbours[ADDRESSES[name]] for name in ("edge", "a", "b"))
    link = OwnLink()
    for neighbour in edge, a:
        link.quiet(neighbour, 100)
    # BFD's detection time is 90 ms.
    soon, later = 100.09, 100.5

    assert [link.all_quiet([edge, a], now) for now in (soon, later)] == [True, False]
    assert [link.others_quiet(a, now) for now in (soon, later)] == [True, False]
    assert not any(link.all_quiet(some, soon) for some in ([edge], [a], [edge, a, b]))
    assert not link.link_proven(a, soon)
    link.heard()
    assert [link.link_proven(a, now) for now in (soon, later)] == [True, False]
    assert not link.link_proven(b, soon)


def test_a_lost_link_fails_just_those_on_its_port_and_says_so_once():
    network = multihomed()
    network.announce("a", Q, via="x")
    network.run(1)
    network.notices.clear()

    for name in "x", "a":
        for up in True, False, False:
            network.engine.link_state(LinkState(0, HOSTS[name], up), network.now)
    network.settle()

    assert network.notices == [
        "next hop 10.0.0.21: port 21 has lost its link",
        "a is down: port 11 has lost its link",
    ]
    assert network.exit_for(IN_P) == "b"
    assert [reset.neighbour for reset in network.resets] == [ADDRESSES["a"]]


def test_the_log_tells_a_third_partys_death_and_return():
    network = Network("ab", extra="[timers]\nhold_down_s = 4")
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(2)
    network.notices.clear()

    network.unplugged.add("x")
    network.run(4)
    network.unplugged.clear()
    network.run(3.9)
    assert network.exit_for(IN_P) == "b"
    network.run(3)

    assert network.exit_for(IN_P) == "x"
    assert network.notices == [
        "next hop 10.0.0.21 does not answer ARP",
        "next hop 10.0.0.21 answers again",
    ]


def test_a_flood_of_arp_costs_other_senders_nothing_and_is_forgiven_after_a_second():
    engine = Network().engine
    engine.outbox.take()
    limit = ArpLimit(engine.adjacencies, engine.outbox, lambda seen: False)

    def admitted(host, port, now, count=1):
        return sum(limit.admits(ArpSeen(host, MACS["a"], port), now) for _ in range(count))

    stranger, a = ADDRESSES["x"], ADDRESSES["a"]
    allowance = admitted(stranger, 11, 100, 2000)

    assert 400 <= allowance < 2000
    assert f"port 11 sends over {allowance} ARP" in engine.outbox.take()[0].text
    assert admitted(stranger + 1, 11, 100.99) == 0
    assert admitted(stranger, 12, 100.99) == 1
    assert admitted(a, 12, 100.99, 2000) == admitted(a, 11, 100.99, 2000) == allowance
    assert admitted(stranger, 11, 101, 2000) == allowance


def test_a_port_reports_as_many_unknown_senders_each_second_as_its_warning_says():
    engine = Network().engine
    engine.outbox.take()
    learning = engine.site.arp.learning

    def admitted(port, now, count):
        return sum(learning.admits(port, now) for _ in range(count))

    allowance = admitted(5, 100, 2000)
    assert f"port 5 sends over {allowance} frames" in engine.outbox.take()[0].text

    assert (admitted(5, 100.99, 1), admitted(6, 100.99, allowance)) == (0, allowance)
    assert admitted(6, 101, allowance) == admitted(6, 102, allowance) == allowance
    reporting = {port for (port,) in engine.tables.wanted["learning"]}
    assert {5, 6} & reporting == {6}


def test_bfd_that_comes_and_goes_is_logged_with_its_state():
    network = multihomed()
    network.notices.clear()

    for state in BfdState.ADMIN_DOWN, BfdState.UP:
        network.bfd("a", state)
        assert network.engine.neighbours[ADDRESSES["a"]].bfd_up is (state is BfdState.UP)

    assert network.notices == ["a: BFD is admin-down", "a: BFD is up"]
