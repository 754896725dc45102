"""Histories in which the product must keep the rule, with no exception but the one named."""

from itertools import permutations

import pytest

from supercharger.model.addresses import first_address, parse_prefix
from supercharger.model.events import Loss, Update
from supercharger.model.routes import Attributes
from tests.faults.scene import P, Q, Scene
from tests.faults.shape import SILENCE_S
from tests.sim.hosts import ADDRESSES
from tests.sim.peer import Pace

OURS = parse_prefix("192.0.2.0/24")
COVER = parse_prefix("20.0.0.0/16")
RESTART = ["A controller that is away or behind"]


def test_a_restarting_peer_pauses_in_its_table():
    site = Scene(p="a", q="a")
    site.peers["a"].pace = Pace(2, SILENCE_S + 5)
    site.end_session("a", Loss.DROPPED, for_s=1)
    site.end()


def test_news_passes_after_a_restart_though_a_peer_is_down():
    site = Scene(allowed_for=RESTART)
    site.fail_peer("c")
    site.crash_for(0)
    site.run(12)
    site.withdraw("a", P)
    site.end()


@pytest.mark.parametrize("after_s", [0.25, 0.5, 0.75, 1])
def test_a_peer_dies_unwitnessed_while_the_switch_is_out_of_reach(after_s):
    """A keepalive that happens to come at that moment would be a witness."""
    site = Scene(with_bfd=("a",))
    site.drop_switch_connection(for_s=30)
    site.run(after_s)
    site.fail_peer("a")
    site.end()


def test_tags_outlast_a_slow_fib_when_end_of_rib_comes_late():
    site = Scene(q="bd", fib_delay_s=4, allowed_for=RESTART)
    site.fail_peer("c")
    site.crash_for(0)
    site.withdraw("b", Q)
    site.withdraw("d", Q)
    site.end()


def test_a_restart_withdraws_nothing_for_the_sake_of_another_routers_peer():
    site = Scene(p="ad", two_routers=True)
    site.crash_for(0)
    site.run(0.25)
    site.primary.dial_at["d"] = site.now + 10
    site.end()


def test_bfd_with_the_router_blips_while_its_session_is_being_made_again():
    site = Scene()
    site.originate("edge", OURS, Attributes(ADDRESSES["edge"], ()))
    site.run(2)
    site.lose_session("edge")
    site.blip_bfd()
    site.end()


@pytest.mark.parametrize("exchange", [False, True])
def test_a_cover_that_waits_for_its_tag_is_not_overtaken_by_a_withdrawal(exchange):
    site = Scene(p="a", q="b", exchange=exchange)
    site.primary.stalled_until["_write", 0] = site.now + 3
    for name in "ab":
        site.announce(name, COVER)
    site.withdraw("a", P)
    for name in "ab":
        site.primary.hear_out(name)
    site.end()


@pytest.mark.parametrize("seed", range(8))
def test_a_cover_is_in_cache_miss_before_what_it_replaces_is_gone(seed):
    site = Scene(p="a", fib_size=1)
    site.rng.seed(seed)
    site.announce("a", COVER)
    site.withdraw("a", P)
    site.primary.hear_out("a")
    site.end()


@pytest.mark.parametrize("exchange", [False, True])
def test_a_restart_waits_for_a_peer_that_was_drained(exchange):
    site = Scene(p="ab", q="a", exchange=exchange)
    site.drain("a", True)
    site.run(5)
    site.crash_for(0)
    site.run(0.25)
    site.primary.dial_at["a"] = site.now + SILENCE_S - 0.5
    site.end()


def test_a_participant_gets_its_routes_while_another_is_slow_to_send():
    site = Scene(p="ab", q="b", exchange=True)
    site.peers["c"].pace = Pace(8, 1)
    for name in "cd":
        site.end_session(name, Loss.CLOSED, for_s=1)
    site.end()


def test_a_participant_gets_end_of_rib_while_another_is_slow_to_send():
    site = Scene(p="a", q="b", exchange=True)
    site.announce("b", COVER)
    site.run(5)
    site.peers["d"].pace = Pace(8, 2)
    site.end_session("d", Loss.DROPPED, for_s=1)
    site.withdraw("a", P)
    site.end()


def test_a_participants_table_waits_for_a_stalled_switch_only_once():
    """Each slice of it needs new tags."""
    site = Scene(p="abc", exchange=True)
    site.primary.stalled_until["_write", 0] = site.now + 10
    prefixes = [parse_prefix(f"20.1.{n}.0/24") for n in range(60)]
    site.referee.watch([first_address(prefix) for prefix in prefixes])
    for number, pair in enumerate(permutations("abc", 2)):
        for prefix in prefixes[10 * number :][:10]:
            site.announce(pair[0], prefix)
            site.announce(pair[1], prefix, origin=2)
    for name in "abc":
        site.primary.hear_out(name)
    site.end()


@pytest.mark.parametrize("seed", range(4))
def test_a_switch_that_catches_up_gets_a_cover_before_it_loses_what_that_replaces(seed):
    site = Scene(p="a", fib_size=1)
    site.rng.seed(seed)
    site.drop_switch_connection(for_s=10)
    site.announce("a", COVER)
    site.withdraw("a", P)
    site.referee.watch([first_address(P)])
    site.end()


def test_a_new_controller_leaves_room_for_an_entry_that_missed_the_caches_file():
    """End-of-RIB waits for the cover, and that for P. The site checks the FIB's size throughout."""
    site = Scene(p="b", fib_size=5, allowed_for=[*RESTART, "News that the controller has missed"])
    router, other = site.routers["edge"], parse_prefix("30.0.0.0/16")
    site.announce("a", COVER)
    site.announce("c", other)
    site.count_traffic([(first_address(prefix), 10**6) for prefix in (P, Q, other)])
    site.run(20)
    site.announce("b", parse_prefix("20.0.8.0/24"))
    site.run(0.25)
    site.crash_for(0)
    assert len(router.prefixes) == 5
    site.withdraw("b", parse_prefix("20.0.8.0/24"))
    while other in router.stale["first"]:
        site.run(0.25)
    site.announce("b", parse_prefix("30.0.8.0/24"))
    site.end()


@pytest.mark.parametrize("exchange", [False, True])
def test_a_prefix_that_has_often_changed_does_not_put_off_its_backup_by_cover(exchange):
    """Reviews are spaced by the number of such prefixes, in which each must count once."""
    site = Scene(p="a", exchange=exchange)
    lone = [parse_prefix(f"30.{n // 256}.{n % 256}.0/24") for n in range(600)]
    for med in range(12):
        site.send("a", Update(ADDRESSES["a"], Attributes(ADDRESSES["a"], (64500,), med=med), lone))
        site.run(0.5)
    site.run(5)
    site.announce("c", Q)
    site.run(0.75)
    site.announce("b", COVER)
    site.run(1.5 + site.shape.fib_delay_s)
    router, switch = site.routers["d" if exchange else "edge"], site.switches[0]
    assert site.exit_for(router, first_address(P), site.primary.switch_without("a", switch)) == "b"


def test_a_standby_that_knows_no_mac_yet_keeps_the_miss_entries_of_real_next_hops():
    site = Scene(p="a", standby=True, fib_size=1)
    site.crash("second")
    site.start_at["second"] = site.now
    site.run(0.25)
    site.controllers["second"].blind_until = site.now + 60
    site.run(10)
    site.crash("first")
    site.end()


def test_a_caches_entries_follow_the_news_in_a_new_session_while_a_peer_is_slow_to_send():
    site = Scene(p="a", fib_size=4)
    site.count_traffic([(first_address(P), 10**6)])
    site.run(15)
    site.peers["d"].pace = Pace(2, 20)
    site.end_session("d", Loss.DROPPED, for_s=1)
    site.run(2)
    site.lose_session("edge")
    site.run(8)
    site.announce("b", COVER)
    site.withdraw("a", P)
    site.end()
