"""What a peer is told when the router hands back the routes that it has from us."""

import pytest

from supercharger.checks import preflight
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import Attributes
from tests.sim.network import ADDRESSES, ASNS, SECOND_ROUTER, Network, P, Q, config_text, many

CUSTOMER, OWN = "198.18.0.0/15", "192.0.2.0/24"
STANDBY = "10.0.0.4"
EXPORTS = pytest.mark.parametrize("export", ['"all"', '["0.0.0.0/0"]'])


def transit(export='"all"', **keys):
    """P has two providers, and so a virtual next hop. Q has one, and the third has neither."""
    network = Network("abc", **dict.fromkeys("abc", f"export = {export}"), **keys)
    network.announce("a", P, Q)
    network.announce("b", P)
    network.announce("edge", OWN)
    network.announce("edge", CUSTOMER, path=[64999], via="192.0.2.9")
    return network


def reflect(network, by="edge", **changes):
    for prefix, attributes in list(network.router.routes.items()):
        network.event(Update(ADDRESSES[by], attributes._replace(**changes), [prefix]))


def told(network):
    return [set(network.listeners[name].routes) for name in "abc"]


OURS = [{parse_prefix(OWN), parse_prefix(CUSTOMER)}] * 3


@EXPORTS
@pytest.mark.parametrize("drained", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"reflected_from": (ADDRESSES["controller"], ADDRESSES["edge"])},
        {"reflected_from": (ADDRESSES["controller"], 1), "next_hop": ADDRESSES["edge"]},
        {"reflected_from": (1, 2, ADDRESSES["controller"]), "next_hop": ADDRESSES["edge"]},
    ],
    ids=["unmarked", "marked", "next hop rewritten", "in the cluster list"],
)
def test_reflected_routes_stay_inside_and_a_customers_go_out(export, drained, changes):
    network = transit(export)
    network.engine.role.drain(drained)
    network.settle()
    assert network.tagged("198.51.100.7") != drained
    reflect(network, **changes)
    assert told(network) == OURS


@pytest.mark.parametrize(
    ("keys", "identifier"), [("", STANDBY), ('partner_router_id = "192.0.2.4"', "192.0.2.4")]
)
def test_what_the_standby_gave_the_router_stays_inside(keys, identifier):
    network = transit(extra=f'[standby]\npartner = "{STANDBY}"\n{keys}')
    marks = {"reflected_from": (parse_address(identifier), ADDRESSES["edge"])}
    network.announce("edge", *many(1), path=[64503, 1], **marks)
    assert told(network) == OURS


def test_what_comes_round_by_a_second_router_stays_inside():
    network = transit(extra=SECOND_ROUTER)
    marks = ADDRESSES["controller"], ADDRESSES["edge2"], ADDRESSES["edge"]
    reflect(network, "edge2", next_hop=ADDRESSES["edge2"], reflected_from=marks)
    assert told(network) == OURS


def test_a_caches_default_route_stays_inside_even_without_its_community(monkeypatch):
    monkeypatch.setattr(Network, "_resolve", lambda *_: None)  # It knows no tag for a miss.
    network = transit('"own"', router="fib_size = 100")
    network.run(5)
    assert parse_prefix("0.0.0.0/0") in network.router.routes
    marks = ADDRESSES["controller"], ADDRESSES["edge"]
    reflect(network, next_hop=ADDRESSES["edge"], communities=(), reflected_from=marks)
    assert told(network) == [{parse_prefix(OWN)}] * 3


def test_a_customers_route_is_withdrawn_when_the_router_prefers_ours():
    network = transit()
    network.announce("a", CUSTOMER)
    reflect(network)
    assert told(network) == [{parse_prefix(OWN)}] * 3


def test_a_third_partys_route_goes_out_only_if_the_router_has_it_by_a_session_of_its_own():
    network = transit()
    network.announce("a", Q, via="x", path=[64998], communities=(1,))
    reflect(network)
    assert told(network) == OURS
    network.announce("edge", Q, via="x", path=[64998])
    assert parse_prefix(Q) in network.listeners["b"].routes


def test_a_customer_of_another_router_in_the_as_goes_out():
    network = transit()
    marks = parse_address("192.0.2.2"), ADDRESSES["edge"]
    network.announce("edge", Q, path=[64998], reflected_from=marks)
    sent = network.listeners["b"].routes[parse_prefix(Q)]
    assert (sent.next_hop, sent.as_path) == (ADDRESSES["edge"], (64496, 64998))


def test_the_exception_a_router_that_overwrites_both_the_originator_and_the_next_hop_leaks():
    network = transit()
    reflect(network, next_hop=ADDRESSES["edge"], reflected_from=(ADDRESSES["edge"],) * 2)
    assert parse_prefix(Q) in network.listeners["b"].routes


def test_a_prefix_that_the_router_prepends_is_ours_and_goes_out_prepended():
    network = Network("a")
    network.announce("edge", OWN, path=[64496, 64496], med=5)
    network.announce("edge", CUSTOMER, path=[64496, 64999])
    prepended = Attributes(ADDRESSES["edge"], (64496,) * 3, med=5)
    assert network.listeners["a"].routes == {parse_prefix(OWN): prepended}


@pytest.fixture
def with_internal_peer(monkeypatch):
    monkeypatch.setitem(ASNS, "a", 64496)
    return Network("ab")


def test_a_peer_in_our_as_gets_no_prepends_since_it_would_take_them_for_a_loop(with_internal_peer):
    with_internal_peer.announce("edge", OWN, path=[64496])
    assert with_internal_peer.listeners["a"].routes[parse_prefix(OWN)].as_path == ()


def test_a_peer_in_our_as_cannot_hand_the_router_its_own_prefix(with_internal_peer):
    network = with_internal_peer
    network.announce("a", Q, path=[])
    network.announce("a", OWN, path=[], reflected_from=(ADDRESSES["controller"], ADDRESSES["a"]))
    assert list(network.router.routes) == [parse_prefix(Q)]


@pytest.mark.parametrize(
    ("ours", "theirs", "warns"),
    [("", "", False), ("192.0.2.3", "", True), ("192.0.2.3", "192.0.2.4", False)],
)
def test_a_pair_with_router_ids_is_asked_for_the_partners(ours, theirs, warns, tmp_path):
    standby = f'[standby]\npartner = "{STANDBY}"\n' + (theirs and f'partner_router_id = "{theirs}"')
    header = "[controller]\n" + (ours and f'router_id = "{ours}"\n')
    path = tmp_path / "edge.toml"
    path.write_text(config_text(extra=standby).replace("[controller]\n", header))
    _, warnings = preflight.load(path)
    assert any("partner_router_id" in warning for warning in warnings) == warns
