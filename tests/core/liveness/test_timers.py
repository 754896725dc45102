"""Hold-downs and the other waits, by the config's timers, and what the operator is told."""

import json

import pytest

from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdState, Ignored, Keepalive, Loss, SessionUp, Update
from tests.cli import served
from tests.sim.network import ADDRESSES, IN_P, IN_Q, Network, P, Q, many, multihomed


def with_timers(**timers):
    return multihomed(extra="[timers]" + "".join(f"\n{k} = {v}" for k, v in timers.items()))


def seconds_until(network, exit_, most_s=200):
    start = network.now
    while network.exit_for(IN_P) != exit_:
        assert network.now - start < most_s
        network.now += 1
        network.run(1e-9, step=1e-9)
    return round(network.now - start)


def flap(network):
    network.fail("a")
    network.connect("a")
    network.announce("a", P)
    return seconds_until(network, "a")


def shown(network, folder, name):
    answer = json.loads(served.run(network, folder, ["show", "peers", "--json"]).stdout)
    return next(row for row in answer["peers"] + answer["routers"] if row["name"] == name)


def test_the_hold_down_doubles_up_to_its_limit_and_a_calm_time_resets_it():
    network = with_timers(hold_down_s=3, max_hold_down_s=20)
    assert [flap(network) for _ in range(5)] == [3, 6, 12, 20, 20]
    network.run(18, step=1)
    assert flap(network) == 20
    network.run(21, step=1)
    assert flap(network) == 3


def test_a_failure_during_the_hold_down_starts_it_again_with_the_next_session():
    network = with_timers(hold_down_s=5)
    network.fail("a")
    network.connect("a")
    network.close("a")
    network.connect("a", complete=False)
    network.run(30, step=1)
    network.announce("a", P)
    network.run(5, step=1)
    assert network.exit_for(IN_P) == "b"
    # The table counts as whole after silence_s, and the second failure has doubled the hold-down.
    assert seconds_until(network, "a") == network.config.timers.silence_s + 2 * 5 - 5


@pytest.mark.parametrize("recovery_s", [7, 40])
def test_routes_outlive_a_session_that_we_ended_by_recovery_s(recovery_s):
    network = with_timers(recovery_s=recovery_s)
    network.close("a", Loss.LOCAL)
    assert network.said("a: the session ended; keeping its routes")
    assert seconds_until(network, "b") == recovery_s
    assert network.said("a is down: its session has not come back in time")


@pytest.mark.parametrize("restart_time_s", [4, 150])
def test_routes_outlive_a_graceful_restart_by_the_peers_own_time(restart_time_s):
    network = multihomed()
    network.connect("a", restart_time_s=restart_time_s)
    network.announce("a", P)
    network.close("a", Loss.DROPPED)
    assert network.said("a: is restarting")
    assert seconds_until(network, "b") == restart_time_s


@pytest.mark.parametrize(("restart_time_s", "loss"), [(0, Loss.DROPPED), (60, Loss.CLOSED)])
def test_any_other_end_of_a_session_moves_traffic_at_once(restart_time_s, loss):
    network = multihomed()
    network.connect("a", restart_time_s=restart_time_s)
    network.announce("a", P)
    network.close("a", loss)
    assert network.exit_for(IN_P) == "b"
    assert not network.resets


@pytest.mark.parametrize(
    ("sends_end_of_rib", "announces", "stale_s"),
    [(True, True, 31), (False, True, 6), (False, False, 17)],
)
def test_stale_routes_go_when_the_new_table_is_taken_as_whole(sends_end_of_rib, announces, stale_s):
    network = with_timers(end_of_rib_s=31, silence_s=6, recovery_s=17)
    network.close("a", Loss.LOCAL)
    network.event(SessionUp(ADDRESSES["a"], sends_end_of_rib=sends_end_of_rib))
    if announces:
        network.announce("a", Q)
    assert seconds_until(network, "b") == stale_s


def lose_own_link(network):
    network.unplugged.add("controller")
    for state in BfdState.QUIET, BfdState.DOWN:
        for name in "ab":
            network.bfd(name, state)
        network.now += 0.045
    network.run(1)


@pytest.mark.parametrize("restart_time_s", [0, 60])
@pytest.mark.parametrize("loss", [Loss.CLOSED, Loss.DROPPED])
def test_a_peer_that_gave_up_on_us_while_our_link_was_down_keeps_its_traffic(loss, restart_time_s):
    network = multihomed()
    network.connect("a", restart_time_s=restart_time_s)
    network.announce("a", P)
    lose_own_link(network)
    network.close("a", loss)
    network.unplugged.clear()
    network.event(SessionUp(ADDRESSES["a"], kept_forwarding=False))
    network.run(1)
    assert (network.exit_for(IN_P), network.urgent_batches) == ("a", [])
    assert network.said("the controller's link is back")


def test_when_our_link_is_back_a_peer_has_recovery_s_to_return():
    network = with_timers(recovery_s=20)
    lose_own_link(network)
    network.run(100, step=10)
    network.unplugged.clear()
    network.event(Keepalive(ADDRESSES["edge"]))
    assert {reset.neighbour for reset in network.resets} == {ADDRESSES["a"], ADDRESSES["b"]}
    assert seconds_until(network, None) == 20


def test_a_peer_that_bfd_gave_up_is_sent_the_cease_for_that():
    network = multihomed()
    network.fail("a")
    assert network.resets == [(ADDRESSES["a"], 10, 0)], "RFC 9384"


def test_max_prefixes_are_allowed_and_one_more_keeps_the_peer_out_for_a_while():
    network = Network("a", a="max_prefixes = 5")
    network.announce("a", *many(5))
    assert (len(network.router.routes), network.resets) == (5, [])
    network.announce("a", P)
    ((neighbour, subcode, idle_s),) = network.resets
    assert (neighbour, subcode, network.router.routes) == (ADDRESSES["a"], 1, {}), "RFC 4486"
    assert idle_s > 0
    assert network.said("a is down: over max_prefixes (5)")


def test_the_log_tells_a_peers_story_in_order():
    network = with_timers(hold_down_s=1)
    network.notices.clear()
    network.fail("a")
    network.connect("a", complete=False)
    network.announce("a", P, Q)
    network.run(12)
    assert network.notices == [
        "a is down: BFD is down",
        "a: BGP session is up",
        "a: BFD is up",
        "a: has sent its table, 2 routes",
        "a: hold-down is over",
    ]


def test_show_peers_counts_each_failure_and_has_the_last_cause(tmp_path):
    network = multihomed()
    keys = "failures", "bfd_failures", "last_error", "bfd", "state"
    assert [shown(network, tmp_path, "a")[key] for key in keys[:2]] == [0, 0]
    for _ in range(2):
        network.fail("a")
        row = shown(network, tmp_path, "a")
        network.connect("a")
    assert [row[key] for key in keys] == [2, 2, "BFD is down", "down", "down"]
    network.close("a")
    row = shown(network, tmp_path, "a")
    assert [row[key] for key in keys] == [3, 2, "the session ended", "up", "down"]


def test_skipped_input_is_all_counted_and_each_kind_is_logged_now_and_then(tmp_path):
    network = multihomed()
    network.notices.clear()
    for _ in range(20):
        network.event(Ignored(ADDRESSES["a"], "ipv6", 3))
        network.event(Ignored(ADDRESSES["a"], "malformed", detail="It is cut short."))
        network.event(Ignored(ADDRESSES["b"], "ipv6"))
        network.run(1, step=1)
    assert network.notices == [
        "a: skipped ipv6 input.",
        "a: skipped malformed input. It is cut short.",
        "b: skipped ipv6 input.",
    ]
    assert shown(network, tmp_path, "a")["ignored"] == {"ipv6": 60, "malformed": 20}
    network.run(600, step=100)
    network.event(Ignored(ADDRESSES["b"], "ipv6"))
    assert len(network.notices) == 4


def test_news_from_a_stranger_or_from_an_ended_session_changes_nothing():
    network = multihomed()
    network.close("b")
    network.event(SessionUp(parse_address("10.0.0.77")))
    network.announce("d", Q)
    network.announce("b", Q)
    network.event(Update(ADDRESSES["a"], None, many(1)))
    network.bfd("d", BfdState.DOWN, witnessed=True)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", None)
    assert len(network.router.routes) == 1
