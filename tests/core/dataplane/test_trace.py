"""The tracer's choice among ternary entries, which P4Runtime gives to the highest priority."""

import pytest

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import DropReason, Table, exact
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.dataplane.trace import Exit, changed, follow
from supercharger.model.five_tuple import Packet

PORT, ROUTER, TAG, LINKS = 1, 2, 0x5EC0_0000_0001, 0xF0
WEB = Packet(7, 8, 40000, 80, 6)
BY_GROUP = {
    schema.port_role.slot(PORT): schema.port_role.participant_port(router=ROUTER, view=3),
    schema.tag.slot(router=ROUTER, tag=TAG): schema.tag.admit_index(
        group=9, links=LINKS, announcers=4
    ),
    schema.backup_group.slot(9): schema.backup_group.use_next_hop(10),
    **{schema.next_hop.slot(n): schema.next_hop.send_to(mac=100 + n, port=n) for n in range(1, 15)},
}
REROUTE = schema.fast_reroute.slot(tag=(0x10, 0x10), priority=5)
OUTBOUND = schema.outbound_policy.slot(router=ROUTER, announcers=(4, 4), priority=1)
INBOUND = schema.inbound_policy.slot(next_hop=12, dst_port=exact(80), priority=1)
RULES = {
    REROUTE: schema.fast_reroute.reroute(11),
    OUTBOUND: schema.outbound_policy.to_participant(12),
    INBOUND: schema.inbound_policy.to_port(13),
}
SWITCH = changed(no_entries(), BY_GROUP | RULES)


def trace(changes, packet=WEB, **keys):
    way, rules = follow(changed(SWITCH, changes), PORT, TAG, packet, **keys)
    return way.port if isinstance(way, Exit) else way, rules


def test_each_stage_overrules_the_one_before_and_is_named():
    assert trace({}) == (13, [REROUTE, OUTBOUND, INBOUND])
    assert trace({}, later_fragment=True) == (12, [REROUTE, OUTBOUND])
    assert trace({}, packet=None) == (11, [REROUTE])
    assert trace({OUTBOUND: None}) == (11, [REROUTE])
    assert trace(dict.fromkeys(RULES)) == (10, [])


@pytest.mark.parametrize(
    ("tag", "priority", "port"), [((0, 0), 6, 14), ((0x30, 0x30), 4, 11), ((0, 0x10), 6, 11)]
)
def test_the_matching_entry_with_the_highest_priority_wins(tag, priority, port):
    rival = {schema.fast_reroute.slot(tag=tag, priority=priority): schema.fast_reroute.reroute(14)}

    assert trace(rival, packet=None)[0] == port


def test_a_dropped_packet_still_names_the_rules_that_it_met():
    met = [REROUTE, OUTBOUND, INBOUND]

    assert trace({schema.next_hop.slot(13): None}) == (DropReason.UNKNOWN_NEXT_HOP, met)
    assert trace({INBOUND: schema.inbound_policy.to_port(PORT)}) == (DropReason.BACK_TO_ROUTER, met)
    assert trace({schema.port_role.slot(PORT): None}) == (DropReason.UNKNOWN_TAG, [])


def test_a_what_if_leaves_the_switch_as_it_is_and_may_remove_what_is_not_there():
    after = changed(SWITCH, {REROUTE: None, schema.backup_group.slot(77): None})

    assert (len(after[Table.FAST_REROUTE]), len(SWITCH[Table.FAST_REROUTE])) == (0, 1)
    assert after[Table.BACKUP_GROUP] == SWITCH[Table.BACKUP_GROUP]
