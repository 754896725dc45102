"""The times and rates that the manual states, measured on a clock that does not start at 0."""

from collections import Counter
from itertools import pairwise

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.l2.announcements import Announcements
from supercharger.core.outputs import ArpRequest
from supercharger.core.routing.adj_rib_in import AdjRibIn
from supercharger.core.routing.covers import Covers
from supercharger.model.addresses import BROADCAST, format_address
from supercharger.model.events import ArpSeen
from tests.sim.network import ADDRESSES, HOSTS, IN_P, MACS, Network, P, many, multihomed


def test_a_router_hears_of_each_next_hop_behind_its_tags_every_30_seconds():
    outbox, router = Network().engine.outbox, ADDRESSES["edge"]
    announcements, times = Announcements({}, None, [1], outbox), {"a": [], "b": []}
    macs = {ADDRESSES[name]: MACS[name] for name in ("edge", "a", "b")}

    for step in range(8 * 70):
        announcements.refresh(router, [ADDRESSES[name] for name in "abx"], macs, 500 + step / 8)
        for request in outbox.take():
            (name,) = (name for name in times if ADDRESSES[name] == request.sender)
            assert request[:5] == (MACS[name], ADDRESSES[name], router, MACS["edge"], 1)
            times[name].append(step / 8)

    for each in times.values():
        assert each[0] < 1
        assert [later - earlier for earlier, later in pairwise(each)] == [30, 30]


@pytest.mark.parametrize(("prefixes", "gap_s"), [(10, 1), (6000, 3)])
def test_covers_are_reviewed_every_second_or_at_2000_prefixes_a_second(prefixes, gap_s):
    peers, routers = AdjRibIn(None), AdjRibIn(None)
    covers, times = Covers(peers, routers), []
    covers.dependants += range(prefixes)

    for step in range(40):
        (peers, routers)[step % 2].changes += 1
        if due := covers.take_due(500 + step / 4):
            assert sorted(due) == list(range(prefixes)) == sorted(covers)
            covers.dependants += due
            times.append(step / 4)

    assert {later - earlier for earlier, later in pairwise(times)} == {gap_s}
    covers.dependants += covers.take_due(600)
    assert not covers.take_due(700), "nothing has changed"
    covers.outdate()
    assert covers.take_due(600), "a peer has come or gone"


def test_probes_go_out_in_rounds_of_16():
    network = Network("a")
    network.close("edge")
    for index, prefix in enumerate(many(40)):
        network.announce("a", prefix, via=format_address(ADDRESSES["y"] + 1 + index))
    segment = network.engine.segment
    segment.rounds.switches.add(0)
    network.arps.clear()
    network.run(0.25)
    sizes = [len(network.arps)]

    for _ in range(2):
        segment.marker_back(0, True, network.now)
        network.settle()
        sizes.append(len(network.arps) - sum(sizes))

    assert sizes[:2] == [16, 16]
    assert max(Counter(request.target for _, request in network.arps).values()) == 1


@pytest.mark.parametrize("switch", [0, 1])
def test_a_port_is_crossed_after_two_probes_and_until_it_has_answered_for_two_seconds(switch):
    network = multihomed(twins=True, extra="[timers]\nlink_probe_ms = 125")
    network.now += 50
    network.run(0.5, step=0.125)
    network.notices.clear()
    dead = network.switches[switch][Table.DEAD_PORT]

    network.cut.add(("a", switch))
    network.run(0.25, step=0.125)
    assert not dead
    network.run(0.125, step=0.125)
    assert dead
    network.cut.clear()
    network.run(2, step=0.125)
    assert dead
    network.run(0.125, step=0.125)

    assert not dead
    assert network.notices == [
        f"switch 127.0.0.1:{9559 + switch}: port 11 {state}"
        for state in ("does not answer; its traffic crosses over", "answers again")
    ]


def test_a_peer_that_moves_is_followed_ahead_of_all_bulk_work():
    network = multihomed()
    network.urgent_batches.clear()

    network.engine.arp(ArpSeen(ADDRESSES["a"], MACS["x"], HOSTS["x"]), network.now)
    network.settle()

    assert [[write.table for write in batch] for batch in network.urgent_batches] == [
        [Table.NEXT_HOP]
    ]
    assert network.exit_for(IN_P) == "x"


@pytest.mark.parametrize("twins", [False, True])
def test_nothing_but_a_failure_makes_an_urgent_batch(twins):
    network = multihomed(twins=twins, extra="[timers]\ntag_grace_s = 1")
    network.run(1, step=0.5)
    network.withdraw("b", P)
    network.run(3, step=0.5)

    assert not network.switch[Table.TAG]
    assert not network.urgent_batches


def test_a_tag_is_announced_by_three_gratuitous_arps_with_its_own_mac():
    network = multihomed()
    network.run(2)

    next_hop = network.route_for(IN_P).next_hop
    tag, _ = network.arp_tables["edge"][next_hop]
    assert [request for _, request in network.arps if request.sender == next_hop] == [
        ArpRequest(tag, next_hop, next_hop, BROADCAST, HOSTS["edge"])
    ] * 3
