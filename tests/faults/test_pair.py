"""A standby whose picture is out of date, and a primary whose standby has fallen silent."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.ha.heartbeat import HaPeer
from tests.core.ha.test_redundancy import Pair
from tests.sim.network import IN_P, IN_Q, P, Q

SHORT_GRACE = "[timers]\ntag_grace_s = 20"


def run(pair, seconds, heartbeats=True):
    """The standby does not get to read the switch."""
    for _ in range(seconds // 2):
        for one, other in (pair.primary, pair.standby), (pair.standby, pair.primary):
            for message in (
                HaPeer(one.engine.site, one.engine.role, print).messages(one.now)
                if heartbeats
                else ()
            ):
                other.engine.takeover.ha_peer.hear(message, other.now)
        pair.both("run", 2, step=1)


def with_an_idle_tag():
    pair = Pair(extra=SHORT_GRACE)
    pair.both("announce", "a", P)
    pair.primary.announce("b", P)
    pair.primary.withdraw("b", P)
    pair.follow()
    return pair


@pytest.mark.parametrize("heartbeats", [True, False])
def test_a_standby_does_not_take_up_a_tag_that_has_gone_since_it_read_the_switch(heartbeats):
    pair = with_an_idle_tag()
    run(pair, 24, heartbeats)
    assert not pair.primary.switch[Table.TAG]
    pair.standby.announce("b", P)
    run(pair, 2, heartbeats)
    assert (pair.standby.exit_for(IN_P), pair.standby.tagged(IN_P)) == ("a", False)


def test_a_standby_does_not_take_up_a_tag_that_has_come_back_with_another_meaning():
    pair = Pair(extra=SHORT_GRACE + "\n[tags]\ngroup_bits = 1")
    for name in "ab":
        pair.primary.announce(name, P)
    pair.follow()
    old = pair.primary.route_for(IN_P).next_hop
    pair.primary.withdraw("b", P)
    run(pair, 24)
    for name in "bc":
        pair.primary.announce(name, Q)
    assert pair.primary.route_for(IN_Q).next_hop == old
    run(pair, 2)
    for name in "ab":
        pair.standby.announce(name, P)
    run(pair, 2)
    assert pair.standby.exit_for(IN_P) == "a"


def test_a_tag_outlasts_the_routes_that_a_silent_standby_has_left_in_the_router():
    pair = with_an_idle_tag()
    pair.standby.announce("b", P)
    run(pair, 2)
    assert pair.standby.tagged(IN_P)
    run(pair, 210, heartbeats=False)
    assert pair.standby.exit_for(IN_P) == "a"
    run(pair, 24, heartbeats=False)
    assert not pair.primary.switch[Table.TAG]


def test_no_tag_expires_while_the_router_keeps_the_routes_of_a_standby_that_restarts():
    pair = with_an_idle_tag()
    for _ in range(4):
        pair.primary.engine.takeover.ha_peer.hear({"old_routes": True}, pair.primary.now)
        pair.primary.run(100, step=5)
    assert pair.primary.switch[Table.TAG]
