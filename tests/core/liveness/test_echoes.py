"""Arming, verdicts and their clearing, against a simulated switch's levels."""

import random

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.dataplane.trace import follow
from supercharger.core.outputs import EchoOrder
from supercharger.model.addresses import parse_address
from supercharger.views.explain import explain
from supercharger.views.neighbours import neighbour
from supercharger.views.roles import view_of
from tests.sim.echoes import Levels
from tests.sim.network import ADDRESSES, HOSTS, IN_P, IN_Q, MACS, Network, P, Q, config_text

OWNERS = {mac: name for name, mac in MACS.items()}
ECHO_TABLES = Table.ECHO, Table.ECHO_RETURN, Table.ECHO_CLOCK, Table.ARMED, Table.FALLBACK


def with_echo(peers, echo="echo = { interval_ms = 1, multiplier = 3 }"):
    return {name: f"local_pref = {200 - rank}\n{echo}" for rank, name in enumerate(peers)}


class Echoing(Network):
    """Every peer announces P, and the first one alone Q."""

    def __init__(self, peers="ab", returns=None, **keys):
        self.returns = returns or {}
        """By peer, or by peer and switch: gives an echo's round trip, or None to lose it."""
        self.levels = [Levels(), Levels()]
        self.stalled = None
        """The orders that wait in a switch that does not run."""
        self.orders = 0
        super().__init__(peers, **with_echo(peers) | keys)
        for name in peers:
            self.announce(name, P)
        self.announce(peers[0], Q)
        self.run(4)

    def run(self, seconds, step=0.05):
        super().run(seconds, step)

    def _round_trip(self, switch):
        def of(mac):
            name = OWNERS[mac]
            own = self.returns.get((name, switch)) or self.returns.get(name, lambda: 0.0002)
            return None if name in self.unplugged else own()

        return of

    def _carry_out(self, output):
        if not isinstance(output, EchoOrder):
            return super()._carry_out(output)
        self.orders += 1
        if self.stalled is not None:
            return self.stalled.append(output)
        index = output.switch
        reports = self.levels[index].obey(self.switches[index], output, self._round_trip(index))
        for report in reports:
            self.engine.echoes.report(index, report, self.now)

    def traffic(self, tell=True):
        """Five milliseconds of it."""
        for index, entries in enumerate(self.switches):
            for report in self.levels[index].traffic(entries, self._round_trip(index)):
                if tell:
                    self.engine.echoes.report(index, report, self.now)

    def mute(self, name):
        self.returns[name] = lambda: None

    def exit_for(self, address, switch=0):
        next_hop = self.route_for(address).next_hop
        if next_hop not in self.arp_tables["edge"]:
            return super().exit_for(address)
        (tag, _), entries = self.arp_tables["edge"][next_hop], self.switches[switch]
        way = follow(entries, HOSTS["edge"], tag).exit
        return OWNERS[self.levels[switch].exit(entries, 1, tag, way).mac]

    def row(self, name):
        return neighbour(self.engine, self.engine.neighbours[ADDRESSES[name]])

    def seconds_until(self, done):
        began = self.now
        while not done():
            assert self.now - began < 200
            self.run(0.05)
        return self.now - began


def limited(network, rate, burst):
    tokens, then = burst, 0

    def police():
        nonlocal tokens, then
        tokens, then = min(burst, tokens + (network().now - then) * rate), network().now
        if tokens < 1:
            return None
        tokens -= 1
        return 0.0002

    return police


def test_the_switch_moves_the_traffic_before_any_write():
    network = Echoing("abc", controller="backup_group_size = 3")
    assert [network.row(name)["echo"] for name in "abc"] == ["armed"] * 3
    network.writes.clear()
    network.unplugged.add("a")
    network.traffic(tell=False)
    assert network.exit_for(IN_P) == "b"
    assert network.writes == []
    network.run(0.5)
    network.unplugged.add("b")
    network.traffic(tell=False)
    assert network.exit_for(IN_P) == "c"


def test_without_the_key_the_switch_holds_nothing_for_echoes_and_gets_no_order():
    network = Echoing(**with_echo("ab", ""))
    assert not any(network.switch[table] for table in ECHO_TABLES)
    assert network.orders == 0
    assert network.row("a")["echo"] == "off"


@pytest.mark.parametrize(
    ("returns", "reason"),
    [
        (lambda: None, "no echo has come back"),
        (lambda: 0.002, "echoes take 2.0 ms, and may take 1.5"),
        ("limited", "it may limit their rate"),
    ],
)
def test_a_peer_whose_echoes_will_not_do_is_never_armed_and_never_failed(returns, reason):
    network = Echoing(**with_echo("a", ""))
    network.returns["a"] = limited(lambda: network, 100, 50) if returns == "limited" else returns
    reload.apply(
        network.engine, config.parse(config_text("ab", **with_echo("ab"))), "", network.now
    )
    reasons = set()
    for _ in range(300):
        network.run(0.1)
        network.traffic()
        assert network.exit_for(IN_P) == "a"
        assert (network.row("a")["echo"], network.row("a")["state"]) == ("unarmed", "up")
        reasons.add(network.row("a")["echo_reason"])
    assert any(reason in each for each in reasons)
    network.fail("a")
    assert network.exit_for(IN_P) == "b"
    assert network.row("a")["first_seen_by"] == "bfd"


def test_a_limit_that_comes_later_costs_one_hold_down_and_no_session():
    network = Echoing()
    network.returns["a"] = limited(lambda: network, 100, 1)
    away_s = 0
    for _ in range(1200):
        network.traffic()
        network.run(0.05)
        away_s += 0.05 * (network.exit_for(IN_P) != "a")
    assert 10 <= away_s < 11
    assert network.row("a")["echo"] == "unarmed"
    assert network.resets == [] and network.row("a")["failures"] == 0


def test_one_echo_in_a_hundred_lost_still_arms():
    rng = random.Random(1)
    network = Echoing(returns={"a": lambda: None if rng.random() < 0.01 else 0.0002})
    assert network.row("a")["echo"] == "armed"


def test_a_peer_that_speaks_bgp_and_forwards_nothing_keeps_only_what_has_no_other_way():
    network = Echoing()
    network.mute("a")
    network.traffic()
    network.run(300, step=0.25)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", "a")
    row = network.row("a")
    assert (row["state"], row["echo"], row["first_seen_by"]) == ("no_echoes", "stopped", "echo")
    assert network.resets == []
    assert network.said("next hop a: its echoes have stopped")


def test_a_peer_that_comes_back_from_a_failure_without_echoes_gets_its_traffic():
    network = Echoing()
    network.mute("a")
    network.traffic()
    network.fail("a")
    network.run(1)
    network.connect("a")
    network.announce("a", P)
    assert 10 <= network.seconds_until(lambda: network.exit_for(IN_P) == "a") < 11
    assert network.row("a")["echo"] == "unarmed"
    assert network.row("a")["failures_seen_by"] == {"echo": 1}


def test_an_idle_backup_is_watched_too():
    network = Echoing("abc", controller="backup_group_size = 3")
    network.mute("b")
    network.run(1)
    network.mute("a")
    network.traffic(tell=False)
    assert network.exit_for(IN_P) == "c"


def test_a_flapping_link_meets_a_hold_down_that_doubles():
    network, waits = Echoing(), []
    for _ in range(3):
        network.mute("a")
        network.traffic()
        network.run(2)
        del network.returns["a"]
        waits.append(round(network.seconds_until(lambda: network.exit_for(IN_P) == "a")))
        network.seconds_until(lambda: network.row("a")["echo"] == "armed")
    assert waits == [10, 20, 40]


def hold_up_echoes(network):
    network.mute("a")
    network.traffic()
    del network.returns["a"]


def deliver_late(network):
    network.levels[0].of[network.engine.hops.by_address[ADDRESSES["a"]].number] = 251


@pytest.mark.parametrize("held_s", [0, 0.05, 1])
def test_echoes_that_were_only_late_bring_no_hold_down(held_s):
    network = Echoing()
    hold_up_echoes(network)
    network.run(held_s)
    deliver_late(network)
    network.run(0.2)
    assert network.exit_for(IN_P) == "a"
    assert (network.row("a")["echo"], network.row("a")["echo_late"]) == ("armed", 1)
    assert network.said("echoes have stopped") == (held_s == 1)


def test_a_next_hop_whose_echoes_are_often_late_is_disarmed():
    network = Echoing()
    for _ in range(21):
        hold_up_echoes(network)
        deliver_late(network)
    network.settle()
    assert network.row("a")["echo_reason"] == "its echoes are often late"
    assert len(network.switch[Table.ARMED]) == 1


def test_orders_do_not_pile_up_in_a_switch_that_has_stopped():
    network = Echoing()
    network.stalled = []
    network.run(1.5)
    waiting, network.stalled = network.stalled, None
    assert len(waiting) == 4
    for order in waiting:
        network._carry_out(order)
    network.run(1)
    assert network.row("a")["echo"] == "armed"


def test_a_restart_keeps_next_hops_armed_and_writes_nothing_for_them():
    network = Echoing()
    network.writes.clear()
    network.start_controller()
    for name in "ab":
        network.announce(name, P)
    network.run(2)
    assert [write for write in network.writes if write.table in ECHO_TABLES] == []
    assert network.row("a")["echo"] == "armed"


def test_a_controller_that_starts_learns_of_a_verdict_and_clears_it_after_the_hold_down():
    network = Echoing()
    network.mute("a")
    network.traffic(tell=False)
    for _ in range(2):
        network.start_controller()
        for name in "ab":
            network.announce(name, P)
        network.run(30)
        assert network.exit_for(IN_P) == "b"
        assert network.row("a")["echo"] == "stopped"
    del network.returns["a"]
    assert 10 <= network.seconds_until(lambda: network.exit_for(IN_P) == "a") < 11


@pytest.mark.parametrize("restart", [False, True])
def test_taking_the_key_away_ends_a_verdict_and_leaves_nothing(restart):
    network = Echoing()
    network.mute("a")
    network.traffic(tell=not restart)
    network.run(0 if restart else 1)
    network.config = config.parse(config_text("ab"))
    if restart:
        network.start_controller()
        for name in "ab":
            network.announce(name, P)
    else:
        reload.apply(network.engine, network.config, "", network.now)
    network.run(1)
    assert network.exit_for(IN_P) == "a"
    assert not any(network.switch[table] for table in ECHO_TABLES)


def test_a_switch_that_comes_back_empty_is_armed_again():
    network = Echoing()
    network.engine.switch_lost(0)
    network.switch = network.switches[0] = no_entries()
    network.levels[0] = Levels()
    network.connect_switch()
    network.run(4)
    network.mute("a")
    network.traffic(tell=False)
    assert network.exit_for(IN_P) == "b"


def test_no_peer_is_blamed_when_the_router_that_echoes_are_addressed_to_has_died():
    network = Echoing()
    network.close("edge")
    network.run(1)
    network.mute("a")
    network.traffic()
    network.run(5)
    assert "no live router" in network.row("a")["echo_reason"]
    assert network.row("a")["state"] == "up"


def test_one_of_two_switches_cannot_fail_a_peer_that_the_other_hears():
    network = Echoing(twins=True)
    network.mute(("a", 0))
    network.traffic()
    network.run(5)
    assert [network.exit_for(IN_P, switch) for switch in (0, 1)] == ["b", "a"]
    assert network.row("a")["state"] == "up"
    network.returns.clear()
    assert network.seconds_until(lambda: network.exit_for(IN_P) == "a") < 2
    network.run(2)
    network.mute("a")
    network.traffic()
    assert [network.exit_for(IN_P, switch) for switch in (0, 1)] == ["b", "b"]
    network.run(1)
    assert network.row("a")["state"] == "no_echoes"


def test_explain_says_what_would_see_the_failure():
    def seen_by(network):
        answer = explain(view_of(network.engine), "edge", parse_address(IN_P))
        return answer["failures"][0]["seen_by"]

    assert seen_by(Echoing()) == "the switch, by echoes, 1 ms x 3"
    unarmed = Echoing(returns={"a": lambda: None})
    assert seen_by(unarmed) == "the controller; no echoes: no echo has come back"
