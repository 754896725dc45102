"""What the keys of an `[[acl]]` section put in the switch (docs/acl.md)."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.acl.rules import rules_of
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Table
from tests.sim.network import ADDRESSES, HOSTS, Network, config_text


def section(**keys):
    lines = (f"{key} = {value!r}" for key, value in keys.items())
    return "\n".join(["", "[[acl]]", *lines, ""])


def change(network, acl):
    network.config = config.parse(config_text("ab", extra=acl))
    changes = reload.apply(network.engine, network.config, "config", network.now)
    network.run(1.5)
    return changes


@pytest.mark.parametrize(
    ("keys", "meter"),
    [
        ({"rate": "8 kbit/s"}, (1_000, 10_000)),
        ({"rate": "80 Mbit/s"}, (10_000_000, 1_000_000)),
        ({"rate": "80 Mbit/s", "burst_bytes": 9000}, (10_000_000, 9000)),
    ],
)
def test_a_bucket_holds_100_ms_and_at_least_ten_thousand_bytes(keys, meter):
    network = Network("ab", extra=section(action="rate-limit", **keys))

    (action,) = network.switch[Table.ACL_RULE].values()

    assert action.meter == meter


def test_a_rule_without_a_name_is_called_by_its_place():
    acl = section(action="deny") + section(action="deny", name="x") + section(action="permit")

    rules = rules_of(config.parse(config_text(extra=acl)))

    assert [rule.name for rule in rules] == ["acl[1]", "x", "acl[3]"]


LIMIT = {"action": "rate-limit", "rate": "1 Mbit/s", "burst_bytes": 20_000}


@pytest.mark.parametrize(
    ("before", "after", "keeps"),
    [
        (LIMIT, {"name": "other"}, True),
        (LIMIT, {"rate": "2 Mbit/s"}, False),
        (LIMIT, {"burst_bytes": 30_000}, False),
        (LIMIT, {"protocol": "udp"}, False),
        ({"action": "deny"}, {"action": "permit"}, False),
        ({"action": "forward", "peer": "a"}, {"peer": "b"}, False),
    ],
)
def test_a_rule_keeps_its_counter_only_if_nothing_but_its_name_changes(before, after, keeps):
    network = Network("ab", extra=section(**before))
    counters = set(network.switch[Table.ACL_RULE])

    assert change(network, section(**before | after)) == ["changed the ACL"]

    assert len(network.switch[Table.ACL_RULE]) == 1
    assert (set(network.switch[Table.ACL_RULE]) == counters) == keeps
    assert not network.engine.acl.changing


def test_the_log_counts_the_rules_and_entries_in_force_and_an_empty_list_leaves_nothing():
    network = Network("ab")
    ranged = section(action="deny", protocol="tcp", dst_port="1024-65535")

    change(network, ranged + ranged + section(action="forward", peer="a"))
    assert len(network.switch[Table.ACL_RULE]) == 2
    change(network, "")

    assert [text for text in network.notices if text.startswith("acl")] == [
        "acl: 3 rules are in force, in 7 entries",
        "acl: 0 rules are in force, in 0 entries",
    ]
    for table in Table.ACL, Table.ACL_RULE, Table.ACL_VERSION, Table.ACL_PEER, Table.NEXT_HOP:
        assert not network.switch[table]


def test_a_peers_own_port_is_spared_wherever_it_moves_and_both_exemptions_outrank_the_rule():
    network = Network("ab", extra=section(action="forward", peer="a"))
    network.run(1)

    def ranked():
        entries = sorted(schema.acl_peer.entries(network.switch), key=lambda e: e[0].priority)
        assert entries[0][0].priority < entries[1][0].priority
        assert entries[0][0].peer[0] == ADDRESSES["a"]
        return entries[0][1].name, sorted(key.port[0] for key, _ in entries[1:])

    assert ranked() == ("divert", [0, HOSTS["a"]])
    adjacencies = network.engine.adjacencies
    adjacencies.place(adjacencies.macs[ADDRESSES["a"]], 30)
    network.run(1)
    assert ranked() == ("divert", [0, 30])


def test_a_new_controllers_other_list_is_written_ahead_of_its_tags_and_stations():
    network = Network("ab", extra=section(action="deny", protocol="gre"))
    network.switch[Table.BRIDGE].clear()
    network.config = config.parse(config_text("ab", extra=section(action="deny", protocol="esp")))
    network.writes.clear()

    network.start_controller()

    assert [write.table for write in network.writes[:2]] == [Table.ACL_RULE, Table.ACL]
    assert [key.protocol for key, _ in schema.acl.entries(network.switch)] == [(50, 0xFF)]
