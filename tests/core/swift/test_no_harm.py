"""A reroute moves only traffic that is being lost, to a peer that has it, while it is lost.

The router is frozen throughout, so on its own it would leave every prefix where it was.
"""

import json
from collections import Counter
from pathlib import Path

import pytest

from supercharger.core.dataplane.entries import Action, Table
from supercharger.model.addresses import first_address
from tests.sim.fabric import FORMS, Fabric, participant
from tests.sim.network import ASNS, Network, many

SWIFT = "min_prefixes = 10\nburst_start = 15\ninfer_every = 25\nburst_end = 2\n"
OF_A, OF_B, OTHERS = many(100), many(20, 100), many(200, 200)
KINDS = ["router", *FORMS]
RELEASED = Path(__file__).with_name("released_switch.json")


class Site:
    """One router that sends by the peers a, b and c: as their customer, or at an exchange."""

    def __init__(self, kind):
        self.ports = {"a": 2, "b": 3, "c": 4} if kind in FORMS else None
        if self.ports:
            everyone = [participant(name, port) for port, name in enumerate("sabc", 1)]
            self.network = Fabric(*everyone, extra=FORMS[kind] + SWIFT)
        else:
            self.network = Network("abc", extra="[swift]\n" + SWIFT, a="", b="", c="")
        self.run = self.network.run

    def announce(self, name, prefixes, *path):
        if self.ports:
            self.network.announce(self.ports[name], *prefixes, path=path)
        else:
            self.network.announce(name, *prefixes, path=[ASNS[name], *path])

    def withdraw(self, name, prefixes):
        self.network.withdraw(self.ports[name] if self.ports else name, *prefixes)

    def freeze(self):
        self.run(10)
        self.network.freeze() if self.ports else self.network.freeze_router()
        return self

    def exits(self, prefixes):
        addresses = map(first_address, prefixes)
        if not self.ports:
            return Counter(map(self.network.exit_for, addresses))
        names = {port: name for name, port in self.ports.items()}
        return Counter(names.get(self.network.exit_for(1, address)) for address in addresses)


def send_tables(site, of_a=OF_A):
    """a and b each reach their own prefixes over the link 1-50, and c has a way round to all."""
    site.announce("a", of_a, 1, 50)
    site.announce("a", OTHERS, 1, 77)
    site.announce("b", OF_B, 1, 50)
    site.announce("c", OF_A + OF_B + OTHERS, 7, 8, 9, 50)


@pytest.fixture(params=KINDS)
def site(request):
    site = Site(request.param)
    send_tables(site)
    return site.freeze()


@pytest.mark.parametrize("kind", KINDS)
def test_a_peer_that_withdraws_its_table_in_order_draws_no_traffic_onto_itself(kind):
    site = Site(kind)
    site.announce("a", OF_A, 1, 50)
    site.announce("a", OTHERS, 2, 60)
    site.announce("b", OF_A, 3, 4, 5, 50)
    site.announce("b", many(100, 1000), 9, 1, 50)
    site.announce("b", many(300, 1100), 9, 70)
    site.freeze()
    for block in [*(many(25, start) for start in range(1000, 1400, 25)), OF_A]:
        site.withdraw("b", block)
        assert site.exits(OF_A + OTHERS) == {"a": 300}


def test_another_peers_traffic_moves_only_once_its_own_withdrawals_bear_it_out(site):
    site.withdraw("a", OF_A[:25])
    site.withdraw("b", OF_B[:1])
    assert (site.exits(OF_A), site.exits(OF_B)) == ({"c": 100}, {"b": 20})
    site.withdraw("b", OF_B[1:4])
    assert (site.exits(OF_A + OF_B), site.exits(OTHERS)) == ({"c": 120}, {"a": 200})


def test_withdrawals_that_came_just_before_the_burst_bear_it_out_too(site):
    site.withdraw("b", OF_B[:4])
    site.withdraw("a", OF_A[:25])
    assert site.exits(OF_A + OF_B) == {"c": 120}


def test_each_peers_traffic_returns_when_its_routes_do(site):
    site.withdraw("a", OF_A)
    site.withdraw("b", OF_B[:10])
    site.run(30)
    site.announce("a", OF_A[:50], 1, 50)
    assert site.exits(OF_A + OF_B) == {"c": 120}
    site.announce("a", OF_A[50:], 1, 50)
    assert (site.exits(OF_A), site.exits(OF_B)) == ({"a": 100}, {"c": 20})
    site.announce("b", OF_B[:10], 1, 50)
    assert not site.network.switch[Table.FAST_REROUTE]


@pytest.mark.parametrize(("back", "path"), [(50, (1, 50)), (100, (2, 3, 50))])
def test_a_rule_ends_when_only_some_routes_return_or_all_by_another_way(site, back, path):
    site.withdraw("a", OF_A)
    site.announce("a", OF_A[:back], *path)
    site.run(11)
    assert site.exits(OF_A) == {"a": 100}


def test_a_rule_stays_for_the_routes_that_are_not_back_until_the_router_has_been_told():
    site = Site("router")
    send_tables(site)
    network = site.freeze().network
    work = network.engine.work
    network.engine.work = lambda limit, now, _: work(limit, now, ready=lambda router: False)
    site.withdraw("a", OF_A)
    site.announce("a", OF_A[:95], 1, 50)
    site.run(30)
    assert site.exits(OF_A[95:]) == {"c": 5}
    site.announce("a", OF_A[95:], 1, 50)
    assert site.exits(OF_A) == {"a": 100}


def test_withdrawals_that_were_undone_do_not_count_towards_the_next_failure(site):
    site.withdraw("a", OF_A[:75])
    site.announce("a", OF_A[:75], 1, 50)
    site.withdraw("a", OTHERS[:25])
    assert (site.exits(OF_A), site.exits(OTHERS)) == ({"a": 100}, {"c": 200})


@pytest.mark.parametrize("backup_first", [False, True])
def test_no_detour_leads_to_a_peer_that_has_lately_had_a_burst_elsewhere(site, backup_first):
    for name in "ca" if backup_first else "ac":
        site.withdraw(name, OF_A[:25] if name == "a" else OF_A[50:])
        site.run(30)
    assert site.exits(OF_A[25:]) == {"a": 75}
    site.announce("c", OF_A[50:], 7, 8, 9, 50)
    assert site.exits(OF_A) == {"c": 100}


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_whose_burst_is_of_the_same_link_serves(kind):
    site = Site(kind)
    send_tables(site)
    site.announce("c", many(100, 1000), 7, 1, 50)
    site.freeze().withdraw("c", many(100, 1000))
    site.withdraw("a", OF_A[:25])
    assert site.exits(OF_A) == {"c": 100}


def test_a_backup_that_withdraws_less_than_a_burst_still_gets_those_prefixes(site):
    """An exception in docs/limits.md."""
    site.withdraw("c", OF_A[-1:])
    site.withdraw("a", OF_A[:25])
    assert site.exits(OF_A[-1:]) == {"c": 1}


def test_prefixes_that_a_burst_spares_stay_on_their_detour_for_the_hold_time(site):
    """An exception in docs/limits.md."""
    site.withdraw("a", OF_A[:25])
    site.run(295, step=5)
    assert site.exits(OF_A[25:]) == {"c": 75}
    site.run(30, step=5)
    assert site.exits(OF_A[25:]) == {"a": 75}


@pytest.mark.parametrize("drain_first", [False, True])
def test_no_detour_leads_to_a_drained_peer(drain_first):
    site = Site("router")
    send_tables(site)
    site.freeze()
    steps = [lambda: site.network.drain("c"), lambda: site.withdraw("a", OF_A[:25])]
    for step in steps if drain_first else reversed(steps):
        step()
    assert site.exits(OF_A) == {"a": 100}


def test_a_drained_peer_does_not_stand_in_the_way_of_another_detour():
    site = Site("router")
    send_tables(site)
    site.announce("b", OF_A, 1, 5, 6, 50)
    site.network.drain("c")
    site.freeze().withdraw("a", OF_A[:25])
    assert site.exits(OF_A) == {"b": 100}


def test_a_route_servers_burst_moves_its_next_hops_unless_another_peer_vouches_for_them():
    site = Site("router")
    send_tables(site)
    network = site.network
    network.announce("a", *OF_A[:50], path=[64510, 1, 50], via="x")
    network.announce("a", *OF_A[50:], path=[64511, 1, 50], via="y")
    network.announce("b", *OF_B, path=[64511, 1, 50], via="y")
    site.freeze().withdraw("a", OF_A[:13] + OF_A[-12:])
    assert (site.exits(OF_A[:50]), site.exits(OF_B)) == ({"c": 50}, {"y": 20})


def test_a_new_controller_goes_on_with_a_reroute_and_ends_it_when_the_routes_are_back(site):
    network = site.network
    site.withdraw("a", OF_A)
    rules = dict(network.switch[Table.FAST_REROUTE])
    network.start_controller()
    send_tables(site, of_a=[])
    site.run(30)
    assert network.switch[Table.FAST_REROUTE] == rules
    assert (site.exits(OF_A), site.exits(OF_B)) == ({"c": 100}, {"b": 20})
    site.announce("a", OF_A, 1, 50)
    assert site.exits(OF_A) == {"a": 100}


@pytest.mark.parametrize("kind", KINDS)
def test_the_tags_and_rules_of_the_first_release_are_adopted_whole(kind):
    """The file has what that release left after `send_tables` and a's first 25 withdrawals."""
    left = json.loads(RELEASED.read_text())[kind]
    site = Site(kind)
    network = site.network
    for table, entries in left.items():
        network.switch[Table(table)] = {
            tuple(key): Action(name, tuple(arguments), metadata.encode())
            for key, name, arguments, metadata in entries
        }
    before = {table: dict(network.switch[Table(table)]) for table in left}
    assert before["fast_reroute"]
    network.start_controller()
    assert {table: network.switch[Table(table)] for table in left} == before
    send_tables(site, of_a=OF_A[25:])
    site.freeze()
    assert site.exits(OF_A[25:] + OF_B) == {"c": 95}
    site.run(310, step=5)
    assert (site.exits(OF_A[25:]), site.exits(OF_B)) == ({"a": 75}, {"b": 20})

    # Its tags serve the next failure, in which b's traffic stays until b says otherwise.
    site.withdraw("a", OF_A[25:50])
    assert (site.exits(OF_A[25:]), site.exits(OF_B)) == ({"c": 75}, {"b": 20})
