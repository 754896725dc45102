"""Export rules, roles and blackholes, in front of a router and at an exchange."""

import json

import pytest

from supercharger.model.addresses import parse_prefix
from supercharger.model.routes import BLACKHOLE, NO_EXPORT
from tests.cli import served
from tests.core.routing.policy.test_import import PRESET, PUBLIC, reconfigure, roas
from tests.sim.fabric import Fabric, address, participant
from tests.sim.network import IN_P, IN_Q, Network, P, Q


def heard(network, name, prefix=Q):
    return network.listeners[name].routes.get(parse_prefix(prefix))


def test_export_rules_narrow_and_change_what_a_peer_is_told_and_follow_a_reload():
    rules = f"""export_rules = [
        {{ prefixes = "{P}", action = "reject" }},
        {{ action = "accept", prepend = 2, med = 7, add_communities = "64500:80" }},
    ]"""
    network = Network("ab", a=rules)
    network.announce("edge", P, Q)
    network.announce("edge", PUBLIC, path=[64999])
    assert list(network.listeners["a"].routes) == [parse_prefix(Q)]
    route = heard(network, "a")
    assert (route.as_path, route.med, route.communities) == ((64496,) * 3, 7, (64500 << 16 | 80,))
    assert heard(network, "b").as_path == (64496,)
    reconfigure(network)
    assert network.listeners["a"].routes == network.listeners["b"].routes and not network.resets


def test_an_export_rule_follows_the_roas():
    network = Network("ab", extra='[[policy.export_rules]]\nrpki = "invalid"\naction = "reject"')
    network.announce("edge", Q)
    for asn in 1, 64496:
        roas(network, (asn, Q, 24), changed=[Q])
        network.settle()
        assert bool(heard(network, "a")) == (asn == 64496)


# Our role; then the OTC that the router gets, for none, the peer's own AS and another AS.
LEAK = "leak"
INGRESS = {
    "provider": (None, LEAK, LEAK),
    "rs": (None, LEAK, LEAK),
    "peer": (64500, 64500, LEAK),
    "customer": (64500, 64500, 1),
    "rs-client": (64500, 64500, 1),
}
# And the OTC that the peer gets, for none and another AS.
EGRESS = {
    "provider": (64496, 1),
    "rs": (64496, 1),
    "peer": (64496, LEAK),
    "customer": (None, LEAK),
    "rs-client": (None, LEAK),
}


@pytest.mark.parametrize("role", [*INGRESS, None])
def test_otc_follows_rfc_9234(role):
    network = Network("ab", a='export = "all"\n' + (f'local_role = "{role}"' if role else ""))
    for otc, expected in zip((None, 64500, 1), INGRESS.get(role, (None, 64500, 1)), strict=True):
        network.announce("a", P, otc=otc)
        assert getattr(network.route_for(IN_P), "otc", LEAK) == expected
    for otc, expected in zip((None, 1), EGRESS.get(role, (None, 1)), strict=True):
        network.announce("edge", Q, path=[64999], otc=otc)
        assert getattr(heard(network, "a"), "otc", LEAK) == expected


def test_our_blackhole_reaches_our_providers_with_its_no_export():
    network = Network("ab", a='export = "all"', b='local_role = "provider"')
    marks = BLACKHOLE, NO_EXPORT
    network.announce("edge", "203.0.113.7/32", communities=marks)
    network.announce("edge", "198.51.100.7/32", path=[64999], communities=marks)
    assert [route.communities for route in network.listeners["a"].routes.values()] == [marks]
    assert not network.listeners["b"].routes


def exchange(extra="", **a):
    return Fabric(participant("a", 1, **a), participant("b", 2), participant("c", 3), extra=extra)


def test_a_participant_gets_the_best_route_that_its_export_rules_leave(tmp_path):
    outbound = [{"protocol": "tcp", "dst_port": 80, "to": "b"}]
    rules = [
        {"name": "not by b", "path": "64501 *", "prefixes": P, "action": "reject"},
        {"action": "accept", "prepend": 1, "add_communities": "1:1"},
    ]
    fabric = exchange(export_rules=rules, outbound=outbound)
    fabric.announce(2, P, Q)
    fabric.announce(3, P, Q, path=(1, 2))
    fabric.run(2)
    assert [fabric.exit_for(1, IN_P, 80), fabric.exit_for(1, IN_Q, 80)] == [3, 2]
    assert fabric.route_for(1, IN_P).as_path == (64502, 64502, 1, 2)
    assert fabric.route_for(1, IN_P).communities == (0x10001,)
    assert fabric.route_for(3, IN_P).as_path == (64501, 64999)
    found = json.loads(served.run(fabric, tmp_path, ["explain", IN_P, "--json"]).output)
    assert [(row["peer"], row["rule"]) for row in found["rejected"]] == [("b", "not by b")]
    fabric.reload(participant("a", 1), participant("b", 2), participant("c", 3))
    fabric.run(2)
    assert fabric.exit_for(1, IN_P) == 2 and not fabric.resets


def test_a_participant_whose_routes_a_reload_admits_gets_traffic():
    fabric = exchange(import_rules=[{"action": "reject"}])
    fabric.announce(1, P)
    assert fabric.exit_for(2, IN_P) is None
    fabric.reload(participant("a", 1), participant("b", 2), participant("c", 3))
    assert fabric.exit_for(2, IN_P) == 1


def test_a_route_server_sets_otc_for_those_it_has_a_role_with_and_refuses_their_leaks():
    fabric = exchange(local_role="rs")
    fabric.announce(2, P)
    fabric.announce(1, Q, otc=1)
    assert [fabric.route_for(port, IN_P).otc for port in (1, 3)] == [64496, None]
    assert fabric.exit_for(2, IN_Q) is None


def test_a_blackhole_passes_the_preset_at_an_exchange_if_its_origin_holds_the_space():
    fabric = exchange(PRESET)
    roas(fabric, (1, PUBLIC, 24))
    fabric.announce(1, PUBLIC, "20.0.0.6/32", path=(1,))
    fabric.announce(1, "20.0.0.7/32", path=(1,), communities=(BLACKHOLE,))
    fabric.announce(2, "20.0.0.8/32", path=(2,), communities=(BLACKHOLE,))
    assert set(fabric.listeners[3].routes) == {parse_prefix(PUBLIC), parse_prefix("20.0.0.7/32")}
    route = fabric.route_for(3, "20.0.0.7")
    assert (route.next_hop, route.communities) == (address(1), (BLACKHOLE, NO_EXPORT))


@pytest.mark.parametrize("shared", ["true", "false"])
def test_the_switch_drops_a_blackholes_traffic_and_goes_on_after_a_restart(shared, tmp_path):
    extra = f'[exchange]\nblackhole_next_hops = ["10.0.0.66"]\nshare_tags = {shared}'
    fabric = exchange(extra, outbound=[{"protocol": "tcp", "dst_port": 80, "to": "c"}])
    for _ in range(2):
        for port in 2, 3:
            fabric.announce(port, P)
        fabric.announce(2, f"{IN_P}/32", communities=(BLACKHOLE,))
        fabric.announce(3, f"{IN_P}/32", path=(1, 2))
        fabric.run(15)
        assert fabric.route_for(1, IN_P).next_hop == address(66)
        assert [fabric.exit_for(1, IN_P, port) for port in (9, 80)] == [None, None]
        assert [fabric.exit_for(1, "198.51.100.8", port) for port in (9, 80)] == [2, 3]
        assert "dropped: blackhole" in served.run(fabric, tmp_path, ["explain", IN_P]).output
        fabric.start_controller()
    fabric.announce(2, P)
    fabric.run(15)
    assert fabric.exit_for(1, IN_P) == 2
