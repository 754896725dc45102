"""A switch that comes back with old entries is brought up to date, and teaches us nothing."""

import copy

import pytest

from supercharger.core.dataplane.entries import Table
from tests.sim.network import IN_P, P, multihomed


@pytest.mark.parametrize("twins", [False, True])
def test_a_tag_that_has_expired_meanwhile_is_removed_and_not_adopted(twins):
    network = multihomed(twins=twins, extra="[timers]\ntag_grace_s = 1")
    last = len(network.switches) - 1
    old = copy.deepcopy(network.switches[last])
    network.withdraw("b", P)
    network.run(4, step=0.5)

    network.engine.switch_lost(last)
    network.switches[last].update(old)
    network.connect_switch(last)
    network.settle()

    assert not any(switch[Table.TAG] for switch in network.switches)
    assert network.exit_for(IN_P) == "a"


def test_old_groups_take_no_traffic_from_a_peer_that_is_back():
    network = multihomed(twins=True, extra="[timers]\nhold_down_s = 1")
    network.freeze_router()
    network.fail("a")
    old = copy.deepcopy(network.switches[1])
    network.connect("a")
    network.announce("a", P)
    network.run(2, step=0.5)

    network.engine.switch_lost(1)
    network.switches[1].update(old)
    network.connect_switch(1)
    network.settle()

    for switch in network.switches:
        network.switch = switch
        assert network.exit_for(IN_P) == "a"
