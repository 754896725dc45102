"""What the entries of a running site carry, against the examples of docs/state.md."""

import json

import pytest

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Action, Meter, Table
from tests.sim.fabric import INDEX_FORM, Fabric, asn, example
from tests.sim.network import ADDRESSES, ASNS, Network, many

SWIFT = "[swift]\nmin_prefixes = 10\nburst_start = 10\ninfer_every = 10\ndepth = 1\n"
A, B = ADDRESSES["a"], ADDRESSES["b"]


def facts(switch, table):
    stored = [metadata.stored(action) for action in switch[table].values()]
    assert {each[0] for each in stored if each} == {1}
    return [json.loads(each[1:].decode("ascii")) for each in stored if each]


def test_a_routers_entries_say_what_a_later_controller_needs():
    network = Network("ab", extra=SWIFT + "[timers]\ntag_grace_s = 5")
    network.announce("a", *many(5, 100), path=[ASNS["a"]])
    for peer in "ab":
        network.announce(peer, *many(40), path=[ASNS[peer], 64510], settle=False)
    network.run(10, step=1)
    network.withdraw("a", *many(10))
    switch = network.switch
    assert facts(switch, Table.NEXT_HOP) == [{"address": "10.0.0.11"}, {"address": "10.0.0.12"}]
    assert facts(switch, Table.BACKUP_GROUP) == [{"hops": [1, 2]}]
    assert facts(switch, Table.TAG) == [{"widths": [10, 6, 3], "detours": [[1, 64500, 64510, 2]]}]
    assert facts(switch, Table.ARP_RESPONDER) == [
        {"was": 0x5EC0_0000_0001, "meant": [[A, B], [], 0]}
    ]
    assert facts(switch, Table.FAST_REROUTE) == [
        {"link": [64500, 64510], "peers": [[A, 40, 45]], "hops": []}
    ]


def test_only_a_participants_first_port_says_who_it_is():
    ports = facts(Fabric(*example(), extra=INDEX_FORM).switch, Table.PORT_ROLE)
    assert [each["asn"] for each in ports] == [asn(name) for name in "abc"]
    assert [each["sets"] for each in ports] == [[[3, 4]], [], []]


@pytest.mark.parametrize(
    ("action", "stored"),
    [
        (Action("limit"), b""),
        (Action("limit", (), b'\x01{"rule":"x"}'), b'\x01{"rule":"x"}'),
        (Action("limit", (), b"", Meter(8, 9)), b'\x01{"meter":[8,9]}'),
        (
            Action("limit", (), b'\x01{"rule":"x"}', Meter(8, 9)),
            b'\x01{"rule":"x","meter":[8,9]}',
        ),
    ],
)
def test_a_meter_is_stored_with_the_other_facts_and_read_back(action, stored):
    assert metadata.stored(action) == stored
    assert metadata.restored(Action("limit"), stored) == action


@pytest.mark.parametrize("stored", [b'\x01{"meter":[8]}', b'\x00{"meter":[8,9]}', b"meter"])
def test_what_only_looks_like_a_meter_is_none(stored):
    assert metadata.restored(Action("limit"), stored) == Action("limit", (), stored)
