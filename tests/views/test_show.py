"""Each answer of `show`, in each role."""

import asyncio
import time

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Result
from supercharger.daemon.links import link_to
from supercharger.daemon.metrics import Metrics
from tests.core.exchange.test_exchange import running
from tests.core.swift.test_reroutes import BEHIND, burst, network_with
from tests.sim.beside import Beside
from tests.sim.fabric import INDEX_FORM
from tests.sim.families import OVER_IPV6, TWO_SESSIONS, in_ipv6
from tests.sim.network import Network, P, multihomed


def beside():
    site = Beside()
    site.announce("a", P)
    site.announce("b", P)
    site.run(1)
    return site


def by_name(rows):
    return {row["name"]: row for row in rows}


EVERYWHERE = "peers", "groups", "tags", "routes", "reroutes", "switch", "acl", "cache"


@pytest.mark.parametrize(
    ("site", "way", "own"),
    [
        (multihomed, None, ["peer a", "peer edge"]),
        (multihomed, TWO_SESSIONS, ["peer a"]),
        (multihomed, OVER_IPV6, ["peer a"]),
        (beside, None, ["links", "peer edge"]),
        (lambda: running(INDEX_FORM), None, ["policies", "peer b"]),
    ],
    ids=["router", "ipv6", "one session", "beside", "exchange"],
)
def test_every_answer_fits_80_columns(operator, site, way, own):
    with in_ipv6(way):
        network = site()
        for what in *EVERYWHERE, *own:
            assert operator.reads(network, f"show {what}")


def test_peers_have_their_as_the_time_in_their_state_and_dated_errors(operator):
    network = multihomed()
    network.run(130, step=10)
    network.fail("a")
    network.run(0.1)
    network.now += 7200
    peers = by_name(operator.asks(network, "show peers")["peers"])
    assert (peers["b"]["asn"], peers["b"]["last_error_at"]) == (64501, None)
    assert peers["b"]["state_s"] == pytest.approx(7330, abs=1)
    assert peers["a"]["last_error"] == "BFD is down"
    assert peers["a"]["last_error_at"] == pytest.approx(time.time() - 7200, abs=120)
    assert "64501 up 2h02m" in operator.reads(network, "show peers")


def test_one_peer_has_its_timers_and_a_wrong_name_gets_the_right_ones(operator):
    network = multihomed()
    assert "bfd up, 30 ms x 3" in operator.reads(network, "show peer a")
    assert [s["name"] for s in operator.asks(network, "show peer 10.0.0.12")["sessions"]] == ["b"]
    assert "There are: edge, a, b" in operator.is_refused(network, "show peer z")


def test_a_name_stands_for_both_families(operator):
    with in_ipv6():
        sessions = operator.asks(multihomed(), "show peer a")["sessions"]
    assert [each["family"] for each in sessions] == ["ipv4", "ipv6"]


def test_groups_and_tags_follow_a_failover(operator):
    network = multihomed()
    network.freeze_router()
    (tag,) = operator.asks(network, "show tags")["tags"]
    assert (tag["next_hops"], tag["prefixes"], tag["in_switch"]) == (["a", "b"], 1, "held")
    network.fail("a")
    assert [row["active"] for row in operator.asks(network, "show groups")["groups"]] == ["b"]


def test_a_reroute_is_listed_with_its_evidence(operator):
    network = network_with([64500, 50])
    burst(network, BEHIND[:25])
    (row,) = operator.asks(network, "show reroutes")["reroutes"]
    assert (row["link"], row["withdrawals"], row["next_hops"]) == ([64500, 50], 25, ["b"])
    assert "a 64500-50 25" in operator.reads(network, "show reroutes")


def test_a_switch_counts_only_the_entries_that_it_has_taken(operator):
    network = Network("ab")
    network.refuse = lambda write: write.table is Table.TAG
    for name in "ab":
        network.announce(name, P, settle=False)
    network.settle()
    tables = operator.asks(network, "show switch")["switches"][0]["tables"]
    assert tables["tag"]["refused"] == tables["tag"]["wanted"] == 1
    held = {name: len(network.switch[name]) for name in tables}
    assert {name: use["entries"] for name, use in tables.items()} == held


def test_the_last_failover_outlasts_the_return_and_a_drain():
    network = multihomed()
    link, seen = link_to(network.engine, 0, lambda: None), []
    link._finish = lambda writes, outcomes: None

    async def reply():
        return [(Result.DONE, "")]

    def apply(switch, write, apply=network.apply):
        if write.table is Table.BACKUP_GROUP and write in network.urgent_batches[-1]:
            link.last_failover = None
            asyncio.run(link._await_urgent(reply(), [write], time.monotonic()))
            seen.append(link.last_failover is not None)
        return apply(switch, write)

    network.urgent_batches.append([])
    network.apply = apply
    network.drain("a")
    network.drain("a", False)
    assert seen == [False, False]
    network.fail("a")
    network.connect("a")
    network.announce("a", P)
    network.run(20)
    assert seen[2:] == [True, False]


def test_a_metric_shows_what_is_drained(operator):
    network = multihomed()
    metrics = Metrics(network.engine, [])
    assert b"supercharger_switch_drained 0.0" in asyncio.run(metrics.render())
    operator.reads(network, "drain --peer a")
    operator.reads(network, "drain")
    page = asyncio.run(metrics.render()).decode()
    assert 'drained{neighbour="a"} 1.0' in page and 'drained{neighbour="b"} 0.0' in page
    assert "supercharger_switch_drained 1.0" in page
