"""Two route servers at one exchange."""

import pytest

from supercharger.model.addresses import first_address
from supercharger.model.events import Loss
from tests.faults.scene import P, Q, Scene
from tests.faults.shape import BFD_HOLD_TIME_S, GRACEFUL_RESTART_S, TAG_GRACE_S
from tests.sim.hosts import NAMES


def next_hops(site, prefix):
    return {name: routes[prefix].next_hop for name, routes in site.routers["d"].routes.items()}


@pytest.mark.parametrize("share_tags", [False, True])
def test_the_standby_gives_out_the_primarys_tags_and_takes_over_without_a_write(share_tags):
    site = Scene(p="ab", q="b", exchange=True, standby=True, share_tags=share_tags)
    site.announce("c", Q)
    site.run(10)
    for prefix in P, Q:
        (next_hop,) = set(next_hops(site, prefix).values())
        assert next_hop not in NAMES and len(next_hops(site, prefix)) == 2

    switch, name = site.switches[0], site.primary.name
    writes, changes = switch.writes, site.routers["d"].changes
    site.crash(name)
    site.start_at[name] = site.now + 100
    site.run(GRACEFUL_RESTART_S - 1)
    assert site.primary.reaches_all
    assert (switch.writes, site.routers["d"].changes) == (writes, changes)

    site.routers["d"].fib.put = lambda *change: None
    site.fail_peer("a")
    site.run(1)
    assert site.exit_for(site.routers["d"], first_address(P), switch) == "b"


def test_a_participant_that_only_the_standby_hears_can_still_be_reached():
    site = Scene(p="a", exchange=True, standby=True)
    site.primary.dial_at["a"] = float("inf")
    site.primary.close("a", Loss.CLOSED)
    site.run(2 * (BFD_HOLD_TIME_S + TAG_GRACE_S), step=1)
    assert P not in site.routers["d"].routes[site.primary.name]
    assert site.exit_for(site.routers["d"], first_address(P), site.switches[0]) == "a"
