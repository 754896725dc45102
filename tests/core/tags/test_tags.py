import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.tags.layout import Layout
from supercharger.errors import RunError
from supercharger.model.addresses import is_multicast_mac, parse_address
from supercharger.model.events import ArpSeen
from tests.sim.network import ADDRESSES, IN_P, IN_Q, MACS, Network, P, Q, many, multihomed

LAYOUT = Layout({"low": 10, "middle": 28, "across_the_gap": 8})
VALUES = st.fixed_dictionaries({f: st.integers(0, LAYOUT.largest(f)) for f in LAYOUT.widths})


@given(VALUES, VALUES)
def test_a_tag_is_a_local_unicast_mac_that_gives_its_fields_back(values, other):
    tag = LAYOUT.pack(values)
    assert tag < 1 << 48 and tag >> 41 & 1 and not is_multicast_mac(tag)
    assert LAYOUT.unpack(tag) == values
    for field in values:
        value, mask = LAYOUT.match({field: other[field]})
        assert (tag & mask == value) == (values[field] == other[field])


def test_a_layout_over_46_bits_is_refused():
    with pytest.raises(ValueError, match="47 bits"):
        Layout({"a": 40, "b": 7})


def test_prefixes_with_one_group_share_a_virtual_next_hop_and_a_lone_route_has_none():
    network = Network()
    for name in "ab":
        network.announce(name, *many(50))
    network.announce("b", Q)
    assert len({route.next_hop for route in network.router.routes.values()}) == 2
    assert network.route_for(IN_Q).next_hop == ADDRESSES["b"]


def test_changes_are_merged_before_a_tag_is_spent():
    network = multihomed("cba", c="local_pref = 1", b="local_pref = 2", a="local_pref = 3")
    assert len(network.switch[Table.TAG]) == network.router.updates == 1


@pytest.mark.usefixtures("each_family")
def test_an_old_tag_works_for_the_grace_time_and_then_leaves_nothing_behind():
    network = multihomed()
    network.freeze_router()
    network.withdraw("b", P)
    network.run(595, step=5)
    assert network.exit_for(IN_P) == "a"
    network.run(15, step=5)
    assert not any(network.switch[t] for t in (Table.TAG, Table.BACKUP_GROUP, Table.NEXT_HOP))


@pytest.mark.usefixtures("each_family")
def test_a_full_pool_costs_protection_until_an_address_is_free():
    network = multihomed("abc", router="max_virtual_next_hops = 1")
    for name in "bc":
        network.announce(name, Q)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", False)
    assert network.said("virtual next hops are taken")
    for name in "bc":
        network.withdraw(name, P)
    network.run(620, step=5)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", True)


@pytest.mark.usefixtures("each_family")
def test_an_address_gets_another_mac_only_after_the_arp_timeout_and_with_gratuitous_arp():
    network = multihomed(
        "abc", controller='virtual_next_hops = "10.0.128.1/32"', router="arp_timeout_s = 1000"
    )
    for name in "abc":
        network.withdraw(name, P, settle=False)
    for name in "bc":
        network.announce(name, Q)
    network.run(1590, step=5)
    network.arps.clear()
    assert not network.tagged(IN_Q)
    network.run(30, step=0.05)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", True)
    times = [time for time, arp in network.arps if arp.sender == parse_address("10.0.128.1")]
    assert len(times) == 3 and times[2] - times[0] > 0.19


def test_too_few_group_ids_cost_protection_only():
    network = multihomed(extra="[tags]\ngroup_bits = 1", peers="abc")
    for name in "bc":
        network.announce(name, Q)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", False)
    assert network.said("group_bits")


@pytest.mark.parametrize(
    "table", [Table.NEXT_HOP, Table.BACKUP_GROUP, Table.TAG, Table.ARP_RESPONDER]
)
def test_a_refused_write_leaves_the_real_next_hop_until_the_switch_takes_it(table):
    network = Network()
    network.refuse = lambda write: write.table is table
    for name in "ab":
        network.announce(name, P)
    network.run(10)
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", False)
    assert network.said("has not confirmed")
    network.refuse = lambda write: False
    network.run(10)
    assert network.tagged(IN_P)


def test_without_a_switch_connection_routes_still_flow_and_are_tagged_later():
    network = Network()
    network.engine.switch_lost(0)
    for name in "ab":
        network.announce(name, P)
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", False)
    network.connect_switch()
    network.run(10)
    assert network.tagged(IN_P)


@pytest.mark.usefixtures("each_family")
def test_a_switch_that_comes_back_empty_is_filled_again():
    network = multihomed()
    network.engine.switch_lost(0)
    network.switch.update(no_entries())
    network.connect_switch()
    network.settle()
    assert network.exit_for(IN_P) == "a"


def test_a_tag_that_turns_out_to_be_a_real_mac_is_taken_out_of_use():
    network = multihomed()
    ((_, tag),) = network.switch[Table.TAG]
    network.engine.arp(ArpSeen(ADDRESSES["x"], tag, 21), network.now)
    network.settle()
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("a", False)


def test_a_peer_with_a_new_mac_and_port_is_followed():
    network = multihomed()
    network.engine.arp(ArpSeen(ADDRESSES["a"], MACS["x"], 21), network.now)
    network.settle()
    assert network.exit_for(IN_P) == "x"
    assert (MACS["a"],) not in network.switch[Table.BRIDGE]


@pytest.mark.parametrize(
    "seen",
    [
        ArpSeen(ADDRESSES["a"], MACS["x"], 11),
        ArpSeen(ADDRESSES["edge"], MACS["edge"], 21),
        ArpSeen(ADDRESSES["x"], MACS["edge"], 21),
    ],
)
def test_arp_that_contradicts_the_config_changes_nothing(seen):
    network = multihomed(a='local_pref = 300\nmac = "00:00:5e:00:53:0b"')
    writes = len(network.writes)
    network.engine.arp(seen, network.now)
    network.settle()
    assert len(network.writes) == writes
    assert network.said("ignored ARP")


@pytest.mark.usefixtures("each_family")
def test_a_new_controller_keeps_every_virtual_next_hops_meaning_and_writes_nothing():
    network = Network("abc")
    routes = ("b", Q), ("c", Q), ("a", P), ("b", P)
    for name, prefix in routes:
        network.announce(name, prefix)
    before, writes = dict(network.router.routes), len(network.writes)
    network.start_controller()
    for name, prefix in reversed(routes):
        network.announce(name, prefix)
    assert network.router.routes == before
    assert network.writes[writes:] == []


@pytest.mark.usefixtures("each_family")
def test_a_new_controller_does_not_send_traffic_back_to_a_dead_peer():
    network = multihomed()
    network.freeze_router()
    network.fail("a")
    network.start_controller(sessions=False)
    network.connect("b")
    assert network.exit_for(IN_P) == "b"


def test_entries_in_a_newer_format_are_left_alone():
    network = multihomed()
    network.switch[Table.NEXT_HOP][99,] = Action("send_to", (1, 1), b"\x09{}")
    writes = len(network.writes)
    with pytest.raises(RunError, match="format 9"):
        network.start_controller()
    assert len(network.writes) == writes


def test_a_tags_grace_starts_when_its_last_route_leaves():
    network = multihomed()
    network.run(1000, step=50)
    network.freeze_router()
    network.withdraw("b", P)
    network.run(595, step=5)
    assert network.exit_for(IN_P) == "a"
