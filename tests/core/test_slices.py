"""Bulk work comes in slices, so that a failover never waits for more than one."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.model.events import EndOfRib, Refresh, Update
from tests.core.acl.switch import toml
from tests.core.cache.test_rounds import apart, small
from tests.sim.fabric import Fabric, address, participant
from tests.sim.network import ADDRESSES, Network, config_text, many

LIMIT = 10


def slices(network):
    """For each call that had work: the routes sent, and the entries written after it."""
    found = []
    while network.engine.work(LIMIT, network.now, lambda _: True):
        routes, before = 0, len(network.writes)
        for output in network.engine.outbox.take():
            if isinstance(output, Update):
                routes += len(output.announced) + len(output.withdrawn)
            network._carry_out(output)
        while network._write(0):
            pass
        found.append((routes, len(network.writes) - before))
    assert not network.engine.outbox.take()
    return found


@pytest.mark.parametrize("cause", ["routes", "failure", "refresh"])
def test_at_an_exchange(cause):
    fabric = Fabric(participant("a", 1), participant("b", 2))
    fabric.announce(2, *many(95), settle=cause != "routes")
    if cause == "failure":
        fabric.fail(2, settle=False)
    if cause == "refresh":
        fabric.event(Refresh(address(1)), settle=False)
    routes = [count for count, _ in slices(fabric)]
    assert (sum(routes), max(routes)) == (95, LIMIT)


@pytest.mark.parametrize("name", ["a", "edge"])
def test_a_table_and_its_end(name):
    network = Network("a")
    network.announce(name, *many(95), settle=False)
    for _ in range(2):
        routes = [count for count, _ in slices(network)]
        assert (sum(routes), max(routes)) == (95, LIMIT)
        network.connect(name, complete=False)
        network.event(EndOfRib(ADDRESSES[name]), settle=False)


def test_a_new_acl():
    network = Network()
    rules = toml(*(f'action="deny"; dst_port={port}' for port in range(1, 96)))
    reload.apply(network.engine, config.parse(config_text(extra=rules)), "config", network.now)
    assert max(writes for _, writes in slices(network)) <= 2 * LIMIT + 1
    assert len(network.switch[Table.ACL]) == 95


def test_a_caches_refresh_and_its_repairs():
    network = small(96, apart(95), spare_share=0)
    network.choosing = False
    network.event(Refresh(ADDRESSES["edge"]), settle=False)
    routes = [count for count, _ in slices(network)]
    assert sum(routes) == 96
    assert max(routes) <= LIMIT + 1
    for peer in "ab":
        network.withdraw(peer, *apart(95), settle=False)
    routes, writes = zip(*slices(network), strict=True)
    assert sum(writes) == 95
    assert max(*routes, *writes) <= LIMIT
