"""`drain` and `show`, from the command line to the engine."""

import json

import pytest

from supercharger.cli import operate
from tests.cli import served
from tests.core.exchange.test_exchange import running
from tests.core.test_reload import SECOND_ROUTER
from tests.sim.fabric import INDEX_FORM
from tests.sim.network import IN_P, multihomed


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(operate, "QUIET_S", 0)
    return lambda network, line: served.run(network, tmp_path, line.split())


def test_drain_returns_once_the_router_has_real_next_hops(run):
    network = multihomed()
    assert "no more tagged packets" in run(network, "drain").stdout
    assert not network.tagged(IN_P)


def test_a_switch_that_is_out_of_reach_does_not_pass_for_a_quiet_one(run):
    network = multihomed()
    network.engine.switch_lost(0)
    done = run(network, "drain --timeout 0.5")
    assert done.stdout == ""
    assert "switch 127.0.0.1:9559 is out of reach" in str(done.exception)


def test_drain_says_that_a_router_without_a_session_was_not_told(run):
    network = multihomed()
    network.close("edge")
    assert "edge has no session" in run(network, "drain").stderr


def test_with_nothing_left_to_do_no_time_is_needed(run):
    assert run(multihomed(), "drain --undo --timeout 0").stdout == "Back to normal.\n"


def test_only_a_routers_peer_is_said_to_be_asked_to_drain(run):
    assert "has been asked" in run(multihomed(), "drain --peer a").stdout
    at_an_exchange = run(running(INDEX_FORM), "drain --peer b").stdout
    assert at_an_exchange == "b carries only what has no other route.\n"


def test_show_picks_one_of_two_routers(run):
    network = multihomed("abc", router='peers = ["a", "b"]', extra=SECOND_ROUTER)

    def shown(what, rows, key):
        answer = json.loads(run(network, f"show {what} --router edge2 --json").stdout)
        return [row[key] for row in answer[rows]]

    assert shown("peers", "routers", "name") == shown("tags", "tags", "router") == ["edge2"]
    assert shown("groups", "groups", "next_hops") == [["b", "c"]]
    assert "There are: edge, edge2" in str(run(network, "show tags --router z").exception)


def test_a_routers_controller_says_why_it_has_no_policies(run):
    assert "only an exchange" in str(run(multihomed(), "show policies").exception)
