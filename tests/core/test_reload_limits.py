"""What a reload or a drain refuses, and that a refusal changes nothing."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.errors import InputError
from tests.cli import served
from tests.core.cache.small_fib import SmallFib
from tests.sim import fabric
from tests.sim.network import (
    HOSTS,
    IN_P,
    IN_Q,
    MACS,
    SECOND_ROUTER,
    Network,
    Q,
    config_text,
    multihomed,
)

EXCHANGE = fabric.config_text(fabric.example())


def apply(network, text):
    changes = reload.apply(network.engine, config.parse(text), "new.toml", network.now)
    network.settle()
    return changes


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"extra": SECOND_ROUTER}, "router"),
        ({"router": "fib_size = 100"}, r"router\[1\].fib_size"),
        ({"extra": "[timers]\nhold_down_s = 1"}, "timers"),
    ],
)
def test_a_refused_reload_names_its_obstacle_and_applies_nothing(keys, place):
    network = multihomed()
    with pytest.raises(InputError, match=f"new.toml: {place}: changing this takes a restart"):
        apply(network, config_text("ab", b="local_pref = 300", **keys))
    assert network.exit_for(IN_P) == "a"


def test_a_reload_cannot_change_the_role():
    for network, text in (Network(), EXCHANGE), (fabric.Fabric(*fabric.example()), config_text()):
        with pytest.raises(InputError, match="takes a restart"):
            apply(network, text)


def test_a_router_gets_the_routes_of_the_peers_that_a_reload_gives_it():
    network = multihomed(router='peers = ["a"]')
    network.announce("edge", Q)
    assert apply(network, config_text("ab", router='peers = ["b"]')) == ["changed the router edge"]
    assert network.exit_for(IN_P) == "b"
    assert [bool(network.route_for(IN_Q, peer)) for peer in "ab"] == [False, True]


def test_a_peer_with_another_as_is_another_peer():
    network = multihomed()
    changes = apply(network, config_text("ab").replace("asn = 64500", "asn = 64510"))
    assert changes == ["removed the peer a", "added the peer a"]
    assert network.exit_for(IN_P) == "b"


def test_a_reloaded_pin_moves_the_peers_traffic_to_its_new_place():
    network = multihomed()
    pin = f'local_pref = 200\nmac = "00:00:5e:00:53:15"\nport = {HOSTS["x"]}'
    apply(network, config_text("ab", a=pin))
    places = {action.arguments for action in network.switch[Table.NEXT_HOP].values()}
    assert places == {(MACS[name], HOSTS[name]) for name in "xb"}


def test_a_router_with_a_small_fib_cannot_be_drained(tmp_path):
    refusal = served.run(SmallFib(5), tmp_path, ["drain"]).exception
    assert "edge has a fib_size" in str(refusal)


def test_a_drain_is_logged_once_and_so_is_its_end():
    network = multihomed()
    network.notices.clear()
    for draining in True, True, False, False:
        network.drain("a", draining)
        network.engine.role.drain(draining)
        network.settle()
    assert network.notices == [
        "a: draining",
        "edge: drained",
        "a: no longer drained",
        "edge: no longer drained",
    ]


@pytest.mark.parametrize("key", ["hold_time_s = 30", 'password = "word"', "bfd = {}"])
def test_the_keys_of_a_routers_session_can_be_reloaded(key):
    network = multihomed()
    assert apply(network, config_text("ab", router=key)) == ["changed the router edge"]
    assert apply(network, config_text("ab", router=key)) == []


def test_a_router_with_a_small_fib_can_be_given_other_peers():
    network = SmallFib(3, "ab", router='peers = ["a"]')
    for peer in "ab":
        network.announce(peer, Q)
    cache = "[cache]\nsettle_time_s = 1\nround_s = 10\nquiet_s = 1"
    apply(network, config_text("ab", router='fib_size = 3\npeers = ["b"]', extra=cache))
    assert network.exit_for(IN_Q) == "b"
