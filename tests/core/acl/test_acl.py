from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from supercharger import config
from supercharger.core.acl.entries import rule_action
from supercharger.core.acl.rules import AclRule, rule_for
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Operation, no_entries
from supercharger.model.events import ArpSeen
from supercharger.model.five_tuple import port_blocks
from supercharger.views import acl
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.classify import strategies
from tests.core.acl.switch import diverted_to, listed, packet, passes, rule_entry, toml
from tests.sim.network import ADDRESSES, HOSTS, MACS, Network, config_text, multihomed

ACL_TABLES = Table.ACL_PEER, Table.ACL_RULE, Table.ACL, Table.ACL_VERSION
WEB, SSH, MAIL, OTHER = PROBES = [packet(dst_port=port) for port in (80, 22, 25, 7)]
PERMIT_WEB, PERMIT_SSH, PERMIT_MAIL = (f'action="permit"; dst_port={n}' for n in (80, 22, 25))
OLD, NEW = (PERMIT_WEB, PERMIT_SSH, 'action="deny"'), (PERMIT_MAIL, PERMIT_WEB, 'action="deny"')
BY_OLD, BY_NEW = [True, True, False, False], [True, False, True, False]
WEB_TO_B = 'action="forward"; peer="b"; dst_port=80'

acl_rules = st.builds(AclRule, st.just(""), strategies.rules, st.sampled_from(["permit", "deny"]))
acl_lists = st.lists(acl_rules, max_size=6)


def verdicts(switch, packets=PROBES):
    return [passes(switch, one) for one in packets]


def watch(network, packets=PROBES):
    """The verdicts after every single write, with each batch carried out backwards."""
    seen = []

    def write(index):
        reconciler, switch = network.engine.tables.reconcilers[index], network.switches[index]
        results = []
        for one in reversed(reconciler.take_urgent() or reconciler.take_bulk(200)):
            results.append((one, network.apply(switch, one)))
            seen.append(verdicts(switch, packets))
        if results:
            network.engine.written(index, results, network.now)
        return bool(results)

    network._write = write
    return seen


def change(network, rules):
    network.engine.acl.set_rules(rules)
    network.run(1)


def restart(network, *rules, sessions=True):
    network.config = config.parse(config_text("ab", extra=toml(*rules)))
    network.writes.clear()
    network.start_controller(sessions)


@pytest.mark.parametrize(
    ("ports", "count"), [((0, 65535), 1), ((80, 80), 1), ((1024, 65535), 6), ((1, 65534), 30)]
)
def test_a_range_takes_few_entries_and_covers_just_itself(ports, count):
    blocks = port_blocks(ports)
    assert len(blocks) == count
    covered = [port for value, mask in blocks for port in range(value, value + 0x10000 - mask)]
    assert covered == list(range(ports[0], ports[1] + 1))


@settings(max_examples=30)
@given(acl_lists)
def test_the_entries_do_what_the_rules_say(rules):
    network = Network("a", start=False)
    change(network, rules)
    for index, one in enumerate(strategies.some_packets(Random(2), 40)):
        rule = rule_for(rules, one, later_fragment=index < 10)
        assert rule_entry(network.switch, one, index < 10) == (rule and rule_action(rule))


@settings(max_examples=25)
@given(st.lists(st.tuples(acl_lists, st.integers(0, 12)), min_size=2, max_size=4))
def test_a_packet_meets_one_whole_list_even_when_changes_overtake_each_other(changes):
    network = Network("a", start=False)
    packets = strategies.some_packets(Random(3), 6)
    seen = watch(network, packets)
    allowed = [[True] * len(packets)]
    for rules, steps in changes:
        rules = [rule._replace(match=rule.match._replace(src_ports=(0, 65535))) for rule in rules]
        found = (rule_for(rules, one) for one in packets)
        allowed.append([rule is None or rule.action == "permit" for rule in found])
        network.engine.acl.set_rules(rules)
        for _ in range(steps):
            network.step()
            network.now += 0.1
    network.run(2)
    assert all(one in allowed for one in seen)
    assert verdicts(network.switch, packets) == allowed[-1]
    change(network, ())
    assert not any(network.switch[table] for table in ACL_TABLES)


def test_a_change_has_no_state_between_the_two_lists():
    network = Network(extra=toml(*OLD))
    seen = watch(network)
    change(network, listed(*NEW))
    flip = seen.index(BY_NEW)
    assert seen == [BY_OLD] * flip + [BY_NEW] * (len(seen) - flip)
    assert len({key[0] for key in network.switch[Table.ACL]}) == 1


def test_a_rule_that_stays_keeps_its_counter():
    network = Network(extra=toml(*OLD))
    network.writes.clear()
    change(network, listed(*NEW))
    operations = [write.operation for write in network.writes if write.table is Table.ACL_RULE]
    assert operations == [Operation.INSERT, Operation.DELETE]


def test_an_empty_switch_filters_before_it_forwards():
    network = Network(extra=toml(*OLD))
    tables = [write.table for write in network.writes]
    assert tables.index(Table.ACL_VERSION) < tables.index(Table.MULTICAST_GROUP)
    network.engine.switch_lost(0)
    network.switch.update(no_entries())
    network.writes.clear()
    network.connect_switch()
    network.settle()
    tables = [write.table for write in network.writes]
    assert tables.index(Table.ACL_VERSION) < tables.index(Table.BRIDGE)
    assert verdicts(network.switch) == BY_OLD


def test_without_room_for_both_lists_the_old_one_stays_and_that_is_said():
    network = Network(extra=toml(*OLD))
    entries = network.switch[Table.ACL]
    size = len(entries) + 1
    network.refuse = lambda write: (
        write.table is Table.ACL and write.action and len(entries) >= size
    )
    seen = watch(network)
    change(network, listed(*NEW))
    assert seen and all(one == BY_OLD for one in seen)
    assert network.said("The old list stays in force")
    assert acl.state(network.engine) == "refused by a switch"
    assert next(acl.rules(network.engine, {}))["match"] == "ip from any to any port 80"

    change(network, listed('action="deny"; dst_port=22'))
    assert verdicts(network.switch) == [True, False, True, True]
    assert acl.state(network.engine) == "in force"


def test_a_switch_that_missed_a_change_catches_up_without_a_gap():
    network = Network(twins=True, extra=toml(*OLD))
    network.engine.switch_lost(1)
    change(network, listed(*NEW))
    assert list(map(verdicts, network.switches)) == [BY_NEW, BY_OLD]
    seen = watch(network)
    network.connect_switch(1)
    network.settle()
    assert seen and all(one in (BY_OLD, BY_NEW) for one in seen)
    assert all(network.switches[1][table] == network.switch[table] for table in ACL_TABLES)


def test_a_restart_with_the_same_list_writes_nothing():
    rules = WEB_TO_B, 'action="rate-limit"; rate="1 Mbit/s"; protocol="udp"', *OLD, PERMIT_WEB
    network = Network("ab", extra=toml(*rules))
    network.run(0.5)
    assert diverted_to(network.switch, WEB) == HOSTS["b"]
    restart(network, *rules)
    network.run(2)
    assert network.writes == []
    assert acl.state(network.engine) == "in force"


@pytest.mark.parametrize("steps", range(9))
@pytest.mark.parametrize(("rules", "wanted"), [(OLD, BY_OLD), (NEW, BY_NEW), ((), [True] * 4)])
def test_a_restart_at_any_point_of_a_change_leaves_no_gap(steps, rules, wanted):
    network = Network("ab", extra=toml(*OLD))
    network.engine.acl.set_rules(listed(*NEW))
    for _ in range(steps):
        network.step()
        network.now += 0.1
    before = verdicts(network.switch)
    seen = watch(network)
    restart(network, *rules)
    network.run(1)
    assert all(one in (before, wanted) for one in seen)
    assert verdicts(network.switch) == wanted
    assert len(network.switch[Table.ACL_RULE]) == len(rules)


def forwarding(*rules):
    network = multihomed(extra=toml(*rules))
    network.run(0.5)
    return network


def test_forwarding_spares_the_segment_and_the_peers_own_port():
    network = forwarding(WEB_TO_B)
    assert diverted_to(network.switch, WEB) == HOSTS["b"]
    assert diverted_to(network.switch, SSH) is None
    assert diverted_to(network.switch, packet("10.0.0.2")) is None
    assert diverted_to(network.switch, WEB, port=HOSTS["b"]) is None

    network.engine.arp(ArpSeen(ADDRESSES["b"], MACS["b"], 30), network.now)
    network.run(0.5)
    assert diverted_to(network.switch, WEB, port=HOSTS["b"]) == 30
    assert diverted_to(network.switch, WEB, port=30) is None


def test_a_dead_peer_leaves_in_the_failover_batch_with_one_write_for_all_its_rules():
    network = forwarding(*(f'action="forward"; peer="a"; dst_port={n}' for n in range(1, 200)))
    plan = network.engine.failover_plan(ADDRESSES["a"])
    network.urgent_batches.clear()
    network.fail("a")
    (batch,) = network.urgent_batches
    assert sorted(write.table for write in batch) == [Table.ACL_PEER, Table.BACKUP_GROUP]
    assert {(write.table, write.key): write.action for write in batch} == plan
    assert diverted_to(network.switch, WEB) is None


def test_forwarding_resumes_after_the_hold_down():
    network = forwarding(WEB_TO_B)
    network.close("b")
    network.connect("b")
    network.run(9)
    assert diverted_to(network.switch, WEB) is None
    network.run(2)
    assert diverted_to(network.switch, WEB) == HOSTS["b"]


def test_nothing_is_forwarded_to_a_drained_peer():
    network = forwarding(WEB_TO_B)
    for draining, port in (True, None), (False, HOSTS["b"]):
        network.drain("b", draining)
        assert diverted_to(network.switch, WEB) == port


def test_nothing_is_forwarded_to_a_peer_that_has_had_no_session():
    network = Network("ab", extra=toml(WEB_TO_B), start=False)
    network.run(2)
    assert diverted_to(network.switch, WEB) is None


def test_a_peer_that_does_not_come_back_after_a_restart_is_given_up():
    network = forwarding(WEB_TO_B)
    restart(network, WEB_TO_B, sessions=False)
    assert diverted_to(network.switch, WEB) == HOSTS["b"]
    network.run(network.config.timers.recovery_s, step=1)
    network.run(2)
    assert diverted_to(network.switch, WEB) is None


def test_a_peer_is_let_go_with_its_last_rule():
    network = Network("ab", extra=toml(WEB_TO_B))
    network.run(0.5)
    assert network.switch[Table.NEXT_HOP]
    change(network, ())
    assert not network.switch[Table.NEXT_HOP]
    assert not network.switch[Table.ACL_PEER]


def test_explain_names_the_rule_and_what_it_changes():
    network = forwarding(WEB_TO_B, 'name="no ssh"; action="deny"; dst_port=22')
    engine = network.engine

    def told(one):
        answer = explain(view_of(engine), "edge", one.dst, one)
        return answer["acl"] and answer["acl"]["rule"], answer["exit"], answer["failures"][:1]

    assert told(WEB) == ("acl[1]", "b", [{"failure": "next hop b", "exit": "a"}])
    assert told(SSH) == ("no ssh", "dropped: acl_denied", [])
    assert told(MAIL)[:2] == (None, "a")
    network.fail("b")
    assert told(WEB)[:2] == ("acl[1]", "a")
