"""Each exception to the rule is real, and needs no other to excuse it."""

from itertools import product
from pathlib import Path

import pytest

from supercharger.model.addresses import parse_prefix
from supercharger.model.events import Loss
from supercharger.model.routes import GRACEFUL_SHUTDOWN
from tests.faults.allowances import EXCEPTIONS
from tests.faults.referee import RuleBroken
from tests.faults.scene import P, Q, Scene
from tests.faults.shape import GRACEFUL_RESTART_S, SILENCE_S
from tests.faults.walk import PREFIXES, SWIFT
from tests.sim.peer import Pace

STORIES = {}


def shows(exception, **site):
    def register(story):
        STORIES[story.__name__] = exception, site, story

    return register


@shows("A controller that is away or behind")
def a_peer_dies_while_the_controller_is_away(site):
    site.crash_for(4)
    site.fail_peer("a", for_s=4)


@shows("Routes that a neighbour does not keep")
def the_controller_outstays_graceful_restart(site):
    site.crash_for(GRACEFUL_RESTART_S + 4)


@shows("News that the controller has missed", p="a", q="b")
def a_stale_route_hides_a_cover_until_a_missing_peer_is_given_up(site):
    site.announce("b", parse_prefix("20.0.0.0/16"))
    site.fail_peer("c")
    site.run(5)
    site.crash_for(0)
    site.withdraw("a", P)
    site.referee.allowed_for.add("A controller that is away or behind")


@shows("A table without End-of-RIB", p="a", q="a", graceful=("b", "c", "d"))
def a_pause_is_taken_for_the_end(site):
    site.peers["a"].pace = Pace(2, SILENCE_S + 5)
    site.lose_session("a")


@shows("A cache after a takeover", p="a", q="b", standby=True, fib_size=4, fib_delay_s=0.5)
def an_old_primarys_entry_misses_a_withdrawal(site):
    site.announce("b", P)
    site.fail_peer("c")
    site.run(20)
    site.crash("first")
    site.run(12)
    site.withdraw("a", P)


@shows("An empty switch")
def the_switch_reboots(site):
    site.reboot_switch()


@shows("A switch that takes no writes", p="a", fib_size=1)
def a_miss_finds_no_entry_for_a_new_prefix(site):
    site.drop_switch_connection(for_s=10)
    site.announce("b", Q)


@shows("A switch that takes no writes", p="a", exchange=True)
def an_exchange_bars_a_participant_that_had_no_routes(site):
    site.drop_switch_connection(for_s=10)
    site.announce("b", Q)


@shows("A route that waits for its tag", p="b")
def the_old_way_ends_just_after_the_router_alone_has_left_it(site):
    site.primary.stalled_until["_write", 0] = site.now + 3
    site.announce("a", P)
    site.run(site.shape.fib_delay_s + 0.25)
    site.withdraw("b", P)


@shows("A backup that fails while it stands in")
def the_backup_withdraws_during_a_hold_down(site):
    site.fail_peer("a", for_s=4)
    site.peers["a"].pace = Pace(8, 1)
    site.announce("a", Q)
    site.run(11)
    site.withdraw("b", P)


@shows("A backup that fails while it stands in")
def the_backup_has_just_withdrawn_when_a_peer_is_drained(site):
    site.withdraw("b", P)
    site.run(0.5)
    site.drain("a", True)


@shows("A backup that fails while it stands in", swift=SWIFT)
def a_reroute_outlasts_its_hold_in_a_switch_that_is_out_of_reach(site):
    others = PREFIXES[2:14]
    for prefix, name in product(others, "ab"):
        site.announce(name, prefix)
    site.run(15)
    for prefix in others:
        site.withdraw("a", prefix)
    site.run(0.5)
    site.drop_switch_connection(for_s=40)
    site.run(10)
    site.withdraw("b", P)


@shows("A miss follows BGP at once", p="a", fib_size=1)
def a_peer_ends_its_session_but_goes_on_forwarding(site):
    site.end_session("a", Loss.CLOSED, for_s=10)


@shows("A peer that dies as one of two switches is lost", twins=True, fib_delay_s=0.5)
def bfd_is_not_believed_during_a_switchover(site):
    site.drop_switch_connection(1, for_s=1)
    site.fail_peer("a")


@shows("A drained peer and one that shuts down")
def both_ways_are_leaving(site):
    site.drain("a", True)
    site.announce("b", P, communities=(GRACEFUL_SHUTDOWN,))


@pytest.mark.parametrize("name", STORIES)
def test_the_rule_is_broken_and_the_exception_excuses_it(name):
    exception, shape, story = STORIES[name]
    strict, lenient = Scene(**shape), Scene(allowed_for=[exception], **shape)
    story(lenient)
    lenient.end()
    assert lenient.referee.allowed[exception]
    with pytest.raises(RuleBroken):
        story(strict)
        strict.end()


@pytest.mark.parametrize("exception", EXCEPTIONS)
def test_each_exception_is_shown_and_in_the_manual(exception):
    assert exception in {shown for shown, _, _ in STORIES.values()}
    assert f"**{exception}.**" in (Path(__file__).parents[2] / "docs/limits.md").read_text()
