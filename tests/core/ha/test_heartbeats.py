"""What each heartbeat says, and for how long the other controller believes it."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.ha.standby_sync import common
from tests.core.ha.test_standby import Pair, heartbeat, in_charge, run
from tests.sim.network import ADDRESSES, ASNS, IN_P, IN_Q, P, Q, many

SWIFT = "[swift]\nmin_prefixes = 4\ndepth = 1\n"


def protected(**keys):
    pair = Pair(**keys)
    for peer in "ab":
        pair.both("announce", peer, P)
    run(pair, 3)
    return pair


@pytest.mark.parametrize("junk", [[], {"dead": "all"}, {"codes": [[1, 2]]}, {"offers": [None]}])
def test_what_is_no_heartbeat_is_refused(junk):
    with pytest.raises(ValueError, match="validation error"):
        in_charge().engine.takeover.ha_peer.hear(junk, 0)


def test_the_primary_tells_its_links_with_their_prefixes_and_the_standby_the_tags_that_it_uses():
    pair = Pair(extra=SWIFT)
    pair.both("announce", "a", *many(6), path=[ASNS["a"], 1])
    pair.both("announce", "b", *many(6), path=[ASNS["b"], 2])
    run(pair, 8)

    told, answered = heartbeat(pair.primary, pair.standby), heartbeat(pair.standby, pair.primary)

    (next_hop,) = {route.next_hop for route in pair.standby.router.routes.values()}
    assert {"codes": [[1, ASNS["a"], 6]]} in told
    assert answered == [{"old_routes": False}, {"router": 1, "using": [next_hop]}]
    assert [code.prefixes for code in pair.standby.engine.codes.active.values()] == [6]


def test_a_controller_says_that_a_router_keeps_old_routes_until_it_has_sent_end_of_rib():
    pair = protected()
    pair.standby.close("a")
    pair.standby.connect("a", complete=False)
    pair.standby.connect("edge")

    assert heartbeat(pair.standby, pair.primary)[0] == {"old_routes": True}
    pair.standby.connect("a")
    assert heartbeat(pair.standby, pair.primary)[0] == {"old_routes": False}


def test_a_tag_that_a_silent_standby_used_stays_for_the_routers_timers_and_the_grace_time():
    keys = "hold_time_s = 9\ngraceful_restart_s = 20"
    pair = protected(router=keys, extra="[timers]\ntag_grace_s = 10\n")
    primary = pair.primary

    primary.withdraw("b", P)

    primary.run(9 + 20 + 10 - 3, step=1)
    assert primary.switch[Table.TAG]
    primary.run(6, step=1)
    assert not primary.switch[Table.TAG]


def test_an_offer_is_not_taken_up_once_the_tag_may_have_expired():
    pair = Pair(extra="[timers]\ntag_grace_s = 40\n")
    for peer in "ab":
        pair.primary.announce(peer, P)
    run(pair, 2)
    standby = pair.standby

    # The primary's last offer may have been made with half of the grace time left.
    standby.run(20, step=1)
    for peer in "ab":
        standby.announce(peer, P, settle=False)
    standby.run(2)

    assert standby.route_for(IN_P).next_hop == ADDRESSES["a"]


def test_a_standby_takes_a_new_tag_up_at_the_first_offer():
    pair = protected()
    for peer in "bc":
        pair.primary.announce(peer, Q)
    pair.standby.engine.takeover.follow(common([pair.primary.switch]), pair.standby.now)
    for peer in "bc":
        pair.standby.announce(peer, Q, settle=False)
    pair.standby.run(0.05, step=0.05)
    assert pair.standby.route_for(IN_Q) is None

    heartbeat(pair.primary, pair.standby)
    pair.standby.run(0.05, step=0.05)

    assert pair.standby.router.routes == pair.primary.router.routes


def test_a_failover_on_the_primary_costs_the_standbys_router_no_update():
    pair = protected()
    told = pair.standby.router.updates

    pair.primary.fail("a")
    pair.standby.engine.takeover.follow(common([pair.primary.switch]), pair.standby.now)

    assert pair.standby.router.updates == told
    assert pair.standby.exit_for(IN_P) == "b"
    assert (pair.primary.engine.ha_role, pair.standby.engine.ha_role) == ("primary", "standby")
