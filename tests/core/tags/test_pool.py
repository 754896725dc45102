"""A tag that returns gets its old MAC and address, so outages do not use the pool up."""

from itertools import product

import pytest

from supercharger.checks import preflight
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from tests.sim.fabric import FORMS, Fabric, participant
from tests.sim.fabric import config_text as exchange_text
from tests.sim.network import ASNS, IN_Q, Network, Q, config_text, many

SWIFT = "min_prefixes = 10\nburst_start = 15\ninfer_every = 25\nburst_end = 2\n"
BLOCKS = {origin: many(30 + origin, 100 * origin) for origin in range(1, 7)}
OUTAGE_S = 720


def tight_network(addresses="10.0.128.0/27", router="", first=""):
    """Six links behind each of three peers, and a pool with no room for a third set of tags."""
    pool = f'virtual_next_hops = "{addresses}"'
    network = Network("abc", controller=pool, router=router, extra="[swift]\n" + SWIFT)
    for name in first:
        network.announce(name, Q)
    for name in first:
        network.withdraw(name, Q)
    for name in "abc":
        send_table(network, name)
    network.run(10)
    return network


def send_table(network, name):
    for origin, block in BLOCKS.items():
        network.announce(name, *block, path=[ASNS[name], origin], settle=False)
    network.settle()


def tags(network):
    """Each prefix's next hop, and the MAC that the router has for that."""
    arp = network.arp_tables["edge"]
    return {p: (r.next_hop, arp[r.next_hop][0]) for p, r in network.router.routes.items()}


def rerouted_links(network):
    """Fails a's links one by one, and counts those whose traffic leaves it at once."""
    network.freeze_router()
    for block in BLOCKS.values():
        network.withdraw("a", *block[:25])
        network.run(15, step=5)
    return sum(network.exit_for(first_address(block[-1])) == "b" for block in BLOCKS.values())


@pytest.mark.parametrize("restart", [False, True])
def test_outages_leave_every_tag_and_all_protection_as_they_were(restart):
    # A group that comes and goes first, so that counting from 1 again would not do.
    network = tight_network(first="ac")
    before = tags(network)
    for _ in range(3):
        network.fail("a")
        network.run(OUTAGE_S, step=20)
        if restart:
            network.start_controller(sessions=False)
            for name in "edge", "c", "b":
                network.connect(name)
            for name in "cb":
                send_table(network, name)
        network.connect("a")
        send_table(network, "a")
        network.run(OUTAGE_S, step=20)
        assert tags(network) == before
    assert rerouted_links(network) == len(BLOCKS)


def test_a_pool_that_is_all_resting_costs_the_links_nothing():
    network = tight_network("10.0.128.0/28")
    protected = rerouted_links(tight_network("10.0.128.0/28"))
    for name in "aba":
        network.fail(name)
        network.run(OUTAGE_S, step=20)
        network.connect(name)
        send_table(network, name)
        network.run(OUTAGE_S, step=20)
    assert rerouted_links(network) == protected == len(BLOCKS)


def test_links_make_room_for_backup_groups_and_the_router_then_has_peace():
    network = tight_network("10.0.128.0/24", router="max_virtual_next_hops = 16")
    # Third parties make more backup groups than room was kept for.
    pairs = [pair for pair in product("adxy", "bdxy") if pair[0] != pair[1]][1:]
    late = many(len(pairs), 5000)
    for prefix, (one, other) in zip(late, pairs, strict=True):
        network.announce("a", prefix, path=[64500], via=one, settle=False)
        network.announce("b", prefix, path=[64501], via=other, settle=False)
    network.settle()
    assert not all(network.tagged(first_address(prefix)) for prefix in late)
    network.run(2000, step=2)
    assert all(network.tagged(first_address(prefix)) for prefix in late)
    told = network.router.updates
    network.run(2000, step=2)
    assert network.router.updates == told


def test_a_number_goes_to_another_meaning_when_no_other_is_left():
    network = Network("abc", extra="[tags]\ngroup_bits = 1")
    for pair in "ab", "bc", "ab":
        for name in pair:
            network.announce(name, Q)
        assert network.tagged(IN_Q)
        for name in pair:
            network.withdraw(name, Q)
        network.run(620, step=20)
    assert not network.switch[Table.TAG]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_outages_at_an_exchange_do_not_use_the_pool_up(form, restart):
    everyone = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*everyone, extra=FORMS[form] + SWIFT, pool="10.0.128.0/28")

    def send_table(port):
        for origin, block in BLOCKS.items():
            fabric.announce(port, *block, path=(origin,), settle=False)
        fabric.run(10, step=1)

    def tags():
        routes = fabric.listeners[1].routes
        return {p: (r.next_hop, fabric.mac_for(1, first_address(p))) for p, r in routes.items()}

    for port in 2, 3, 4:
        send_table(port)
    fabric.run(OUTAGE_S, step=20)
    before = tags()
    for _ in range(3):
        fabric.fail(2)
        fabric.run(OUTAGE_S, step=20)
        if restart:
            fabric.start_controller(sessions=False)
            for port in 1, 4, 3:
                fabric.connect(port)
            for port in 4, 3:
                send_table(port)
        fabric.connect(2)
        send_table(2)
        fabric.run(OUTAGE_S, step=20)
        # After a restart, any resting index serves.
        assert tags() == before or (restart and form == "index")
    fabric.freeze()
    for block in BLOCKS.values():
        fabric.withdraw(2, *block[:25])
        fabric.run(15, step=5)
        assert fabric.exit_for(1, first_address(block[-1])) == 3


@pytest.mark.parametrize(("length", "warned"), [(24, True), (23, True), (22, False)])
@pytest.mark.parametrize("exchange", [False, True])
def test_check_warns_of_a_pool_with_no_room(tmp_path, exchange, length, warned):
    pool = f"10.0.128.0/{length}"
    text = config_text(controller=f'virtual_next_hops = "{pool}"')
    if exchange:
        text = exchange_text([participant("a", 1), participant("b", 2)], pool=pool)
    (tmp_path / "config.toml").write_text(text)
    warnings = preflight.load(tmp_path / "config.toml")[1]
    assert [pool in each and "2048 addresses" in each for each in warnings] == [True] * warned


def test_at_an_exchange_a_resting_index_serves_any_new_tag():
    everyone = [participant(name, port) for port, name in enumerate("abcd", 1)]
    fabric = Fabric(*everyone, extra=FORMS["index"], pool="10.0.128.1/32")
    for port in 2, 3:
        fabric.announce(port, Q)
    fabric.withdraw(2, Q)
    fabric.run(OUTAGE_S, step=20)
    fabric.announce(4, Q)
    fabric.freeze()
    fabric.fail(3)
    assert fabric.exit_for(1, IN_Q) == 4
