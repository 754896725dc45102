"""What `drain`, `reload --dry-run` and `clear` do, and say that they have done."""

from math import inf

import pytest

from tests.core.exchange.test_exchange import running
from tests.core.swift.test_reroutes import BEHIND, burst, exits, network_with
from tests.sim.fabric import INDEX_FORM
from tests.sim.families import OVER_IPV6, TWO_SESSIONS, in_ipv6
from tests.sim.network import IN_P, config_text, multihomed
from tests.views.test_show import beside


def test_nothing_is_back_to_normal_while_something_is_drained(operator):
    network = multihomed()
    operator.reads(network, "drain --peer a")
    assert "Still drained: a." in operator.reads(network, "drain --undo")
    operator.reads(network, "drain")
    assert "The switch is still drained" in operator.reads(network, "drain --peer a --undo")
    assert operator.reads(network, "drain --undo") == "Back to normal."


@pytest.mark.parametrize("site", [multihomed, beside])
def test_draining_the_last_peer_warns(operator, site):
    network = site()
    peers = operator.asks(network, "show peers")["peers"]
    first, last = dict.fromkeys(row.get("link") or row["name"] for row in peers if row["routes"])
    assert operator.run(network, f"drain --peer {first}").stderr == ""
    assert "traffic still leaves by" in operator.run(network, f"drain --peer {last}").stderr
    assert network.exit_for(IN_P)


def test_a_peer_that_is_down_is_no_way_out_of_a_drain(operator):
    network = multihomed()
    network.fail("b")
    assert "traffic still leaves by a" in operator.run(network, "drain --peer a").stderr


def test_a_dry_run_shows_the_difference_and_changes_nothing(operator):
    network = multihomed()
    before = network.engine.config
    text = config_text("abc", a="local_pref = 50", b='local_pref = 199\npassword = "hunter2"')
    (operator.folder / "config.toml").write_text(text)
    said = operator.reads(network, "reload --dry-run")
    assert "peer[a].local_pref changed 200 50" in said and "peer[c] added" in said
    assert "peer[b].password added" in said and "end the sessions of b." in said
    assert "hunter2" not in str(operator.asks(network, "reload --dry-run"))
    assert network.engine.config is before and network.exit_for(IN_P) == "a"
    operator.reads(network, "reload")
    assert operator.reads(network, "reload --dry-run") == "Nothing would change."


def test_a_dry_run_shows_no_address_as_a_number_and_refuses_what_a_reload_would(operator):
    network, path = multihomed(), operator.folder / "config.toml"
    path.write_text(config_text("ab").replace("10.0.0.12", "10.0.0.13"))
    (row,) = operator.asks(network, "reload --dry-run")["differences"]
    assert row == {"key": "peer[b].address", "change": "changed", "old": None, "new": None}
    path.write_text(config_text("ab").replace("64496", "64497"))
    assert operator.is_refused(network, "reload --dry-run") == operator.is_refused(
        network, "reload"
    )


@pytest.mark.parametrize(("flag", "cease"), [("", (4, 0)), ("--shut", (2, inf))])
def test_traffic_leaves_a_cleared_peer_without_the_router(operator, flag, cease):
    network = multihomed()
    network.freeze_router()
    operator.reads(network, f"clear peer a {flag}")
    network.settle()
    assert network.exit_for(IN_P) == "b"
    assert [reset[1:] for reset in network.resets] == [cease]


@pytest.mark.parametrize(
    ("way", "cleared"), [(TWO_SESSIONS, ["ipv6"]), (OVER_IPV6, ["ipv4", "ipv6"])]
)
def test_an_address_clears_only_the_session_that_ends_there(operator, way, cleared):
    with in_ipv6(way):
        network = multihomed()
        address = operator.asks(network, "show peer a")["sessions"][1]["address"]
        sessions = operator.asks(network, f"clear peer {address}")["sessions"]
        network.settle()
    assert [label.lower() for label in sessions] == [f"a ({family})" for family in cleared]
    assert len(network.resets) == 1


def test_a_participant_is_cleared_by_its_name(operator):
    fabric = running(INDEX_FORM)
    operator.reads(fabric, "clear peer b")
    rows = operator.asks(fabric, "show peers")["peers"]
    assert {row["participant"] for row in rows if not row["up"]} == {"b"}


def test_a_refresh_sends_the_router_everything_and_a_reset_takes_force(operator):
    network = multihomed()
    network.router.routes.clear()
    operator.reads(network, "clear peer edge --refresh")
    network.settle()
    assert "--force" in operator.is_refused(network, "clear peer edge")
    assert network.exit_for(IN_P) == "a" and not network.resets
    operator.reads(network, "clear peer edge --force")
    assert "no session" in operator.is_refused(network, "clear peer edge --refresh")
    assert "only one of" in operator.is_refused(network, "clear peer a --shut --open")


def test_beside_the_router_its_own_sessions_are_not_ours_to_clear(operator):
    site = beside()
    link = operator.asks(site, "show links")["links"][0]["name"]
    assert "Clear it on the router" in operator.is_refused(site, f"clear peer {link}")


def test_a_cleared_reroute_gives_its_traffic_back(operator):
    network = network_with([64500, 50])
    burst(network, BEHIND[:25])
    assert "These are: 64500-50" in operator.is_refused(network, "clear reroute 1-2")
    assert "not an AS link" in operator.is_refused(network, "clear reroute 64500")
    assert exits(network, BEHIND[25:]) == {"b": 75}
    assert "may come back" in operator.run(network, "clear reroute 50-64500").stderr
    network.run(1)
    assert exits(network, BEHIND[25:]) == {"a": 75}
