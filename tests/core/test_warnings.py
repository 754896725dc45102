"""A warning is repeated only now and then, and never hides one about something else."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.outputs import Notice, Outbox
from supercharger.model.events import ArpSeen, Ignored
from tests.sim.fabric import (
    INDEX_FORM,
    Fabric,
    address,
    either_form,
    example,
    mac,
    participant,
)
from tests.sim.network import ADDRESSES, MACS, SECOND_ROUTER, Network, P, Q, many


class Unresolving(Network):
    def _resolve(self, router, next_hop):
        """A cache's default route has no exit of its own."""


def test_a_warning_that_goes_on_is_repeated_at_an_even_pace():
    outbox = Outbox()

    for now in range(1000, 1400):
        outbox.warn_rarely("topic", str(now), now)

    times = [int(notice.text) for notice in outbox.take()]
    assert 1 < len(times) < 40
    assert times == list(range(1000, 1400, times[1] - times[0]))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("max_virtual_next_hops = 0", "Some prefixes keep their real next hop"),
        ('fib_size = 1\nlocal_prefixes = ["20.0.0.0/8"]', "inside its local ranges"),
    ],
)
def test_each_router_is_named_when_it_is_short_of_something(keys, words):
    network = Unresolving("ab", router=keys, extra=SECOND_ROUTER + keys)
    for peer in "ab":
        network.announce(peer, *many(2), settle=False)
    network.run(8, step=0.5)

    assert sorted(text.split(":")[0] for text in network.notices if words in text) == [
        "edge",
        "edge2",
    ]


def test_troubles_that_come_together_are_all_told():
    network = Network("ab")
    for peer in "ab":
        network.announce(peer, P, settle=False)
    network.settle()
    ((_, tag),) = network.switch[Table.TAG]
    network.refuse = lambda write: write.table is Table.TAG

    network.announce("a", Q, via="x")
    network.run(1)
    network.announce("b", Q)
    network.engine.arp(ArpSeen(ADDRESSES["edge"], MACS["edge"], 7), network.now)
    network.engine.segment.heard(tag, 8, network.now)
    for _ in range(300):
        network.engine.site.arp.learning.admits(9, network.now)
    network.event(Ignored(ADDRESSES["a"], "ipv6"))
    network.announce("b", *many(1), path=[64501, 64496])
    network.run(2)

    for words in (
        "has not confirmed",
        "ignored ARP from 10.0.0.1 on port 7",
        "port 8 has a station with the MAC",
        "port 9 sends over",
        "a: skipped ipv6",
        "b: rejected 20.0.0.0/24 via 10.0.0.12, path 64501 64496",
    ):
        assert sum(words in text for text in network.notices) == 1, words


def test_each_participants_foreign_next_hop_is_told_with_its_first_prefix():
    fabric = Fabric(*(participant(n, port) for port, n in enumerate("abc", 1)), extra=INDEX_FORM)

    for port in 1, 2, 1:
        fabric.announce(port, P, Q, via=3)
    fabric.engine.arp(ArpSeen(address(3), mac(1), 1), fabric.now)
    fabric.settle()

    assert [text for text in fabric.notices if "rejected" in text] == [
        f"{name}: rejected {P} via 10.0.0.3, path {asn} 64999: "
        "its next hop is not this participant's"
        for name, asn in (("a", 64500), ("b", 64501))
    ]
    assert fabric.said("port 1 sent ARP as 10.0.0.3")


def warnings_of(network):
    """Those from now on."""
    found, carry_out = [], network._carry_out

    def noting(output):
        if isinstance(output, Notice) and output.level != "info":
            found.append(output.text)
        carry_out(output)

    network._carry_out = noting
    return found


@either_form
def test_an_exchange_with_just_enough_of_everything_warns_of_nothing(form):
    fabric = Fabric(*example(a={"max_virtual_next_hops": 1}), extra=form)
    warnings = warnings_of(fabric)

    for port in 2, 3:
        fabric.announce(port, P, Q, settle=False)
    fabric.run(5)
    fabric.start_controller()

    assert warnings == []


def test_a_site_with_just_enough_of_everything_warns_of_nothing_but_a_failure():
    network = Network("ab", router="max_virtual_next_hops = 1", twins=True)
    warnings = warnings_of(network)

    for peer in "ab":
        network.announce(peer, P, Q, settle=False)
    network.run(3, step=0.5)
    network.fail("a")

    assert warnings == ["a is down: BFD is down"]
