import pytest

from supercharger import config
from supercharger.core import reload as reconfigure
from supercharger.core.engine import engine_for
from supercharger.errors import InputError
from supercharger.model.addresses import parse_prefix
from supercharger.model.routes import GRACEFUL_SHUTDOWN
from tests.sim.network import ADDRESSES, IN_P, IN_Q, Network, P, Q, config_text, multihomed

SECOND_ROUTER = '[[router]]\nname = "edge2"\naddress = "10.0.0.3"\nport = 3\npeers = ["b", "c"]\n'


def reload(network, *arguments, **keys):
    new = config.parse(config_text(*arguments, **keys))
    assert list(network.engine.role.obstacles(new)) == []
    network.config = new
    changes = reconfigure.apply(network.engine, new, "config", network.now)
    network.settle()
    return changes


def test_the_same_config_changes_nothing():
    network = multihomed()
    before = len(network.writes), network.router.updates
    assert reload(network, "ab") == []
    assert (len(network.writes), network.router.updates) == before


def test_a_new_local_preference_moves_that_peers_prefixes_only():
    network = multihomed()
    network.announce("a", Q)
    updates = network.router.updates
    assert reload(network, "ab", b="local_pref = 300") == ["changed the peer b"]
    assert (network.exit_for(IN_P), network.route_for(IN_P).local_pref) == ("b", 300)
    assert network.router.updates == updates + 1


def test_a_removed_peers_traffic_moves_at_once_and_an_added_one_earns_it():
    network = multihomed()
    network.freeze_router()
    reload(network, "b", b="local_pref = 199")
    assert network.exit_for(IN_P) == "b"
    reload(network, "ab")
    network.connect("a")
    network.announce("a", P)
    assert network.exit_for(IN_P) == "b"
    network.run(11)
    assert network.exit_for(IN_P) == "a"


def test_a_wider_export_sends_what_the_router_had_announced_before():
    network = Network("a")
    network.announce("edge", Q, path=[64999])
    reload(network, "a", a='export = "all"')
    assert list(network.listeners["a"].routes) == [parse_prefix(Q)]


def test_what_cannot_change_is_named():
    old = config.parse(config_text())
    new = config.parse(config_text(router="arp_timeout_s = 5", extra="[swift]\ndepth = 2"))
    places = [place for place, _ in engine_for(old, 0).role.obstacles(new)]
    assert places == [("swift",), ("router", 0, "arp_timeout_s")]


def test_draining_gives_real_next_hops_while_the_tags_go_on_working():
    network = multihomed()
    network.freeze_router()
    network.engine.role.drain(True)
    network.settle()
    assert network.exit_for(IN_P) == "a"
    network.thaw_router()
    assert network.route_for(IN_P).next_hop == ADDRESSES["a"]
    network.engine.role.drain(False)
    network.settle()
    assert network.tagged(IN_P)


def test_a_drained_peer_keeps_only_what_has_no_other_route():
    network = multihomed()
    network.announce("a", Q)
    network.announce("edge", "192.0.2.0/24")
    network.freeze_router()
    reconfigure.drain_peer(network.engine, "a", True, network.now)
    network.settle()
    assert network.exit_for(IN_P) == "b"
    network.thaw_router()
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("b", "a")
    (own,) = network.listeners["a"].routes.values()
    assert own.communities == (GRACEFUL_SHUTDOWN,)
    network.run(31)
    assert not network.listeners["a"].routes

    reconfigure.drain_peer(network.engine, "a", False, network.now)
    network.run(1)
    assert network.exit_for(IN_P) == "a"
    assert network.listeners["a"].routes == network.listeners["b"].routes
    with pytest.raises(InputError, match="There are: a, b"):
        reconfigure.drain_peer(network.engine, "z", True, network.now)


def test_two_routers_share_the_switch_each_with_its_own_peers():
    network = multihomed("abc", router='peers = ["a", "b"]', extra=SECOND_ROUTER)
    network.announce("edge2", Q)
    assert [bool(network.listeners[name].routes) for name in "abc"] == [False, True, True]
    assert (network.exit_for(IN_P), network.exit_for(IN_P, "edge2")) == ("a", "b")
    for listener in network.listeners.values():
        listener.frozen = dict(listener.routes)
    network.fail("b")
    assert (network.exit_for(IN_P), network.exit_for(IN_P, "edge2")) == ("a", "c")
