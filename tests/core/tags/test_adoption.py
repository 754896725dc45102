"""A controller that starts on a switch with entries that it did not expect."""

import json

import pytest

from supercharger import config
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address, parse_address
from supercharger.model.events import ArpSeen
from tests.core.acl.switch import packet, passes, toml
from tests.sim.fabric import Fabric, either_form, participant
from tests.sim.network import (
    ADDRESSES,
    ASNS,
    HOSTS,
    IN_P,
    IN_Q,
    MACS,
    Network,
    P,
    Q,
    config_text,
    many,
    multihomed,
)

SWIFT = "min_prefixes = 10\nburst_start = 10\ninfer_every = 10\nburst_end = 2\n"
GRACE = "[timers]\ntag_grace_s = 5\n"
BLOCK = many(30)
IN_BLOCK = first_address(BLOCK[-1])
EMPTIED = Table.TAG, Table.BACKUP_GROUP, Table.FAST_REROUTE


def each_fact(value):
    return lambda raw: raw[:1] + json.dumps(dict.fromkeys(json.loads(raw[1:]), value)).encode()


DAMAGE = {
    "no metadata": lambda raw: b"",
    "cut short": lambda raw: raw[:-3],
    "no facts": lambda raw: raw[:1] + b"{}",
    "null": each_fact(None),
    "numbers": each_fact([4000]),
    "words": each_fact("what"),
}
any_damage = pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)


def spoil(switch, table, damage):
    stored = {key: action for key, action in switch[table].items() if action.metadata}
    assert stored
    switch[table].update(
        {key: a._replace(metadata=damage(a.metadata)) for key, a in stored.items()}
    )


@any_damage
@pytest.mark.parametrize(
    "table", [Table.NEXT_HOP, Table.ARP_RESPONDER, Table.BRIDGE, Table.ACL_RULE, *EMPTIED]
)
def test_metadata_that_cannot_be_read_costs_no_more_than_its_entry(table, damage):
    rules = toml('action="deny"; dst_port=23', 'action="forward"; peer="b"; dst_port=25')
    network = Network("abc", extra=f"[swift]\n{SWIFT}{GRACE}{rules}")

    def send_tables():
        for peer in "ab":
            network.announce(peer, *BLOCK, path=[ASNS[peer], 1], settle=False)
        network.run(10, step=1)

    for peer in "ac":
        network.announce(peer, P)
    network.withdraw("c", P)
    send_tables()
    network.withdraw("a", *BLOCK[:10])
    spoil(network.switch, table, damage)
    network.start_controller()
    assert [passes(network.switch, packet(dst_port=port)) for port in (23, 80)] == [False, True]
    send_tables()
    assert network.exit_for(IN_BLOCK) == "a"
    network.freeze_router()
    network.fail("a")
    assert network.exit_for(IN_BLOCK) == "b"
    network.withdraw("b", *BLOCK)
    network.run(400, step=100)
    network.run(3)
    assert not any(network.switch[table] for table in EMPTIED)


@any_damage
@pytest.mark.parametrize("table", [Table.NEXT_HOP, Table.PORT_ROLE, *EMPTIED[:2]])
@either_form
def test_the_same_holds_at_an_exchange(form, table, damage):
    members = [participant(name, port) for port, name in enumerate("abc", 1)]
    fabric = Fabric(*members, extra=form + SWIFT + GRACE)

    def send_tables():
        for port in 2, 3:
            fabric.announce(port, *BLOCK, path=(1,), settle=False)
        fabric.run(4, step=1)

    send_tables()
    spoil(fabric.switch, table, damage)
    fabric.freeze()
    fabric.start_controller()
    if table is Table.TAG:
        assert fabric.exit_for(1, IN_BLOCK) == 2, "it still leads to its backup group"
    fabric.thaw()
    send_tables()
    fabric.freeze()
    assert fabric.exit_for(1, IN_BLOCK) == 2
    fabric.fail(2)
    assert fabric.exit_for(1, IN_BLOCK) == 3
    fabric.withdraw(3, *BLOCK)
    fabric.run(10, step=1)
    assert not any(fabric.switch[table] for table in EMPTIED)


@pytest.mark.parametrize("table", [Table.TAG, Table.BACKUP_GROUP, Table.NEXT_HOP])
def test_the_address_of_a_half_written_tag_is_given_to_no_other(table):
    network = multihomed("abc")
    old = network.route_for(IN_P).next_hop
    network.switch[table].clear()
    network.start_controller()
    assert not network.switch[Table.TAG]
    for peer in "ab":
        network.announce(peer, P)
    assert (network.exit_for(IN_P), network.route_for(IN_P).next_hop) == ("a", old)
    for peer in "bc":
        network.announce(peer, Q)
    assert network.exit_for(IN_Q) == "b"


def test_an_address_that_rested_at_a_restart_rests_for_a_whole_arp_timeout():
    pool = 'virtual_next_hops = "10.0.128.1/32"'
    network = multihomed(controller=pool, router="arp_timeout_s = 100", extra=GRACE)
    network.withdraw("b", P)
    network.run(50, step=10)
    network.start_controller()
    network.announce("a", Q, via="x")
    network.announce("b", Q)
    network.run(95, step=5)
    assert not network.tagged(IN_Q)
    network.run(70, step=5)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("x", True)


def test_tags_outside_a_new_pool_serve_on_and_their_addresses_are_not_used_again():
    network = multihomed("abc", router="arp_timeout_s = 5", extra=GRACE)
    network.freeze_router()
    pool = 'virtual_next_hops = "10.0.200.1/32"'
    text = config_text("abc", controller=pool, router="arp_timeout_s = 5", extra=GRACE)
    network.config = config.parse(text)
    network.start_controller()
    assert network.exit_for(IN_P) == "a"
    network.thaw_router()
    network.run(20, step=1)
    for prefix, peers in (P, "ac"), (Q, "bc"):
        for peer in peers:
            network.announce(peer, prefix)
    next_hops = [network.route_for(address).next_hop for address in (IN_P, IN_Q)]
    assert next_hops == [parse_address("10.0.200.1"), ADDRESSES["b"]]


def test_a_restart_with_fewer_group_bits_keeps_the_groups_that_fit():
    network = multihomed("abc")
    for peer in "bc":
        network.announce(peer, Q)
    network.freeze_router()
    network.config = config.parse(config_text("abc", extra="[tags]\ngroup_bits = 1"))
    network.start_controller(sessions=False)
    assert (network.exit_for(IN_P), len(network.switch[Table.BACKUP_GROUP])) == ("a", 1)


def test_a_third_party_that_was_passed_over_earns_its_traffic_back_after_a_restart():
    network = Network("ab")
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(1)
    network.freeze_router()
    network.unplugged.add("x")
    network.run(3)
    network.unplugged.clear()
    network.start_controller()
    network.announce("a", P, via="x")
    network.announce("b", P)
    network.run(8)
    assert network.exit_for(IN_P) == "b"
    network.run(4)
    assert network.exit_for(IN_P) == "x"


def test_a_station_with_several_addresses_is_remembered_by_the_one_that_we_need():
    network = Network("ab")
    for address in "10.0.0.5", "10.0.0.200":
        network.engine.arp(ArpSeen(parse_address(address), MACS["a"], HOSTS["a"]), network.now)
    network.engine.arp(ArpSeen(parse_address("192.0.2.1"), MACS["x"], HOSTS["x"]), network.now)
    network.engine.arp(ArpSeen(parse_address("10.0.0.5"), MACS["y"], HOSTS["y"]), network.now)
    network.settle()
    bridge = network.switch[Table.BRIDGE]
    stored = [bridge[MACS[name],].metadata[1:] for name in "axy"]
    assert stored == [b'{"address":"10.0.0.11"}', b"", b'{"address":"10.0.0.5"}']
    network.writes.clear()
    network.start_controller()
    assert network.writes == []


def test_the_configs_port_for_a_station_overrules_the_switchs():
    network = Network("ab")
    pin = 'mac = "00:00:5e:00:53:0b"\nport = 20'
    network.config = config.parse(config_text("ab", a=pin))
    network.unplugged.add("a")
    network.start_controller(sessions=False)
    assert network.switch[Table.BRIDGE][MACS["a"],].arguments == (20,)
