import json
from ipaddress import ip_network
from random import Random

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.routing import import_policy
from supercharger.model.addresses import parse_prefix
from supercharger.model.events import Loss, VrpsChanged
from supercharger.model.routes import BLACKHOLE, GRACEFUL_SHUTDOWN
from supercharger.model.vrps import Vrps
from tests.cli import served
from tests.sim.network import (
    ADDRESSES,
    ASNS,
    IN_P,
    IN_Q,
    Network,
    P,
    Q,
    config_text,
    many,
    multihomed,
)

PRESET = '[policy]\npreset = "standard"\n'
PUBLIC, IN_PUBLIC = "20.0.0.0/24", "20.0.0.7"
HALF_OF_Q = "203.0.113.0/25"


def rules(*bodies):
    return "local_pref = 200\nimport_rules = [" + ", ".join(f"{{ {b} }}" for b in bodies) + "]"


def reconfigure(network, peers="ab", settle=True, **keys):
    new = config.parse(config_text(peers, **keys))
    changes = reload.apply(network.engine, new, "config", network.now)
    if settle:
        network.settle()
    return changes


def roas(network, *listed, changed=None):
    vrps = Vrps()
    for asn, text, most in listed:
        vrps.add(parse_prefix(text), most, asn)
    network.engine.rpki(VrpsChanged(vrps, changed and [*map(parse_prefix, changed)]))


def rejected(network, name="a"):
    return dict(network.engine.neighbours[ADDRESSES[name]].rejected)


# What is always refused


@pytest.mark.parametrize("first", ["edge", "a"])
def test_a_peer_cannot_take_part_of_our_own_prefix_while_we_announce_it(first):
    network = Network("ab")
    for name in sorted(["edge", "a"], key=lambda name: name != first):
        network.announce(name, Q if name == "edge" else HALF_OF_Q)
    assert network.exit_for(IN_Q) is None
    assert network.said("a: rejected 203.0.113.0/25") and rejected(network) == {
        "inside_own_prefix": 1
    }
    network.withdraw("edge", Q)
    assert network.exit_for(IN_Q) == "a" and not rejected(network)


def test_a_router_that_comes_back_is_not_first_sent_a_route_into_its_own_prefix():
    network = Network("ab")
    network.announce("edge", Q)
    network.announce("a", HALF_OF_Q)
    network.close("edge")
    network.run(2)
    network.connect("edge", complete=False)
    assert network.exit_for(IN_Q) is None
    network.close("edge")
    network.connect("edge")
    assert network.exit_for(IN_Q) == "a", "it has ceased to originate the prefix"


@pytest.mark.parametrize(
    ("own", "path"), [("0.0.0.0/0", []), ("128.0.0.0/1", []), (Q, [64999])], ids=str
)
def test_a_default_route_or_a_customers_prefix_is_not_our_space(own, path):
    network = Network("ab")
    network.announce("edge", own, path=path)
    network.announce("a", HALF_OF_Q)
    assert network.exit_for(IN_Q) == "a"


@pytest.mark.parametrize("seed", range(10))
def test_what_is_refused_follows_nested_and_adjacent_prefixes_of_ours(seed):
    random, network, own = Random(seed), Network("ab"), set()
    nets = [net for n in range(4) for net in ip_network("10.0.0.0/14").subnets(n)]
    network.announce("a", *map(str, nets))
    for net in random.choices(nets, k=60):
        (network.withdraw if net in own else network.announce)("edge", str(net))
        own ^= {net}
        ours = *own, ip_network("10.0.0.0/16")
        free = {parse_prefix(str(n)) for n in nets if not any(map(n.subnet_of, ours))}
        assert set(network.router.routes) == free


def test_the_segment_is_refused_but_not_what_covers_it():
    network = Network("ab")
    network.announce("a", "10.0.0.0/16", "10.0.128.0/24", "10.0.0.12/32", "10.0.0.0/15", P)
    assert set(network.router.routes) == {parse_prefix("10.0.0.0/15"), parse_prefix(P)}
    assert rejected(network) == {"inside_segment": 3}


def test_a_key_allows_a_part_of_our_space_from_one_peer():
    network = Network("ab", b=f'allow_inside = ["{HALF_OF_Q}"]')
    network.announce("edge", Q)
    for name in "ab":
        network.announce(name, HALF_OF_Q, "203.0.113.128/25")
    assert (network.exit_for(IN_Q), network.exit_for("203.0.113.200")) == ("b", None)


def test_another_router_of_our_as_may_announce_a_part_of_our_space(monkeypatch):
    monkeypatch.setitem(ASNS, "a", 64496)
    network = Network("ab")
    network.announce("edge", Q)
    network.announce("a", HALF_OF_Q, path=[])
    assert network.exit_for(IN_Q) == "a"


# Rules


@pytest.mark.parametrize(
    ("match", "met"),
    [
        (f'prefixes = ["{P}"]', True),
        ('prefixes = ["198.51.0.0/16"]', False),
        ('prefixes = ["2001:db8::/32 le 48", "198.51.0.0/16 le 24"]', True),
        ('prefixes = "198.51.0.0/16 ge 25"', False),
        ("origin = [1, 64510]", True),
        ("origin = 64500", False),
        ('path = "64500 * 64505-64511"', True),
        ('path = "64500"', False),
        ('communities = ["1:1", "64500:7"]', True),
        ('communities = "64500:8"', False),
        ('communities = "*:7"', True),
        ('communities = "64500:*:9"', True),
        ('communities = "64500:7:*"', False),
        ('rpki = "not-found"', True),
        ('rpki = ["valid", "invalid"]', False),
        (f'prefixes = "{P}", origin = 1', False),
    ],
)
def test_what_a_rule_matches(match, met):
    network = multihomed(a=rules(f'{match}, action = "reject"'))
    network.announce("a", P, communities=(64500 << 16 | 7,), large_communities=((64500, 1, 9),))
    assert network.exit_for(IN_P) == ("b" if met else "a")
    assert network.tagged(IN_P) != met, "a rejected route is no backup"


def test_the_first_rule_wins_and_a_peers_own_come_before_those_for_all():
    own = rules(f'prefixes = "{P}", action = "accept"', f'prefixes = "{P}", action = "reject"')
    network = Network("ab", a=own, extra='[[policy.import_rules]]\naction = "reject"')
    for name in "ab":
        network.announce(name, P, Q)
    assert (network.exit_for(IN_P), network.exit_for(IN_Q)) == ("a", None)


def test_what_a_rule_changes_reaches_the_router_for_its_prefixes_alone():
    changes = (
        'local_pref = 300, med = 5, prepend = 2, remove_communities = ["1:*", "1:*:*"], '
        'add_communities = ["1:9", "2:2", "64496:1:1"]'
    )
    network = Network("ab", a=rules(f'prefixes = "{P}", action = "accept", {changes}'))
    sent = {"communities": (0x10001, 0x20002), "large_communities": ((1, 2, 3), (2, 2, 3))}
    network.announce("a", P, Q, **sent)
    changed, plain = network.route_for(IN_P), network.route_for(IN_Q)
    assert (changed.local_pref, changed.med) == (300, 5)
    assert changed.as_path == (64500, 64500, 64500, 64510)
    assert changed.communities == (0x20002, 0x10009)
    assert changed.large_communities == ((2, 2, 3), (64496, 1, 1))
    assert (plain.local_pref, plain.communities, plain.large_communities) == (200, *sent.values())


def test_a_rules_preference_yields_to_a_drain_and_to_graceful_shutdown():
    network = multihomed(b=rules('action = "accept", local_pref = 900'))
    assert network.exit_for(IN_P) == "b"
    network.drain("b")
    assert network.exit_for(IN_P) == "a"
    network.drain("b", False)
    assert network.route_for(IN_P).local_pref == 900
    network.announce("b", P, communities=(GRACEFUL_SHUTDOWN,))
    assert network.exit_for(IN_P) == "a"


# The preset


@pytest.mark.parametrize(
    ("prefix", "path", "check"),
    [
        ("192.168.1.0/24", [64500, 1], "bogon_prefix"),
        ("240.0.0.0/8", [64500, 1], "bogon_prefix"),
        ("0.0.0.0/0", [64500], "default_route"),
        ("20.0.0.0/25", [64500, 1], "prefix_length"),
        ("20.0.0.0/7", [64500, 1], "prefix_length"),
        *((PUBLIC, [64500, n, 1], "bogon_asn") for n in (23456, 64497, 131071, 4200000000)),
        (PUBLIC, [64500, (1, 65000)], "bogon_asn"),
        (PUBLIC, [64500, *[1] * 32], "path_length"),
        (PUBLIC, [1, 2], "first_as"),
        ("21.0.0.0/24", [64500, 1], "rpki_invalid"),
    ],
)
def test_each_check_of_the_preset_can_be_skipped_and_a_released_config_makes_none(
    prefix, path, check
):
    network = Network("ab", extra=PRESET)
    roas(network, (2, "21.0.0.0/8", 24))
    network.announce("a", prefix, path=path)
    assert not network.router.routes and rejected(network) == {check: 1}
    for keys in {"a": f'skip_checks = ["{check}"]'}, {"a": 'preset = "none"'}, {"extra": ""}:
        reconfigure(network, **{"extra": PRESET} | keys)
        assert list(network.router.routes) == [parse_prefix(prefix)]


def test_the_preset_passes_what_is_just_within_its_bounds():
    network = Network("ab", extra=PRESET)
    path = [64500, 64495, 131072, 4199999999, *[1] * 28]
    network.announce("a", "20.0.0.0/8", PUBLIC, "223.255.255.0/24", "172.32.0.0/16", path=path)
    assert len(network.router.routes) == 4


@pytest.mark.parametrize(("role", "accepted"), [("provider", True), ("customer", False)])
def test_only_a_customers_blackhole_may_be_longer(role, accepted):
    network = Network("ab", extra=PRESET, a=f'local_role = "{role}"')
    roas(network, (1, PUBLIC, 24))
    network.announce("a", "20.0.0.7/32", path=[64500, 1], communities=(BLACKHOLE,))
    network.announce("a", "20.0.0.8/32", path=[64500, 2], communities=(BLACKHOLE,))
    assert list(network.router.routes) == [parse_prefix("20.0.0.7/32")] * accepted


# Changes


@pytest.mark.parametrize(
    "changed", [None, [PUBLIC], ["20.0.0.0/22"], ["20.0.0.0/8"], ["0.0.0.0/0", "::/0"]], ids=str
)
def test_a_shorter_invalid_route_does_not_hide_the_valid_one(changed):
    network = Network("ab", extra=PRESET, a="", b="")
    network.announce("a", *many(50), path=[64500, 666])
    network.announce("b", *many(50), path=[64501, 2, 1])
    roas(network, (1, PUBLIC, 24), changed=changed)
    network.settle()
    assert (network.exit_for(IN_PUBLIC), network.exit_for("20.0.1.7")) == ("b", "a")
    roas(network, changed=changed)
    network.settle()
    assert network.exit_for(IN_PUBLIC) == "a" and not network.resets


def test_a_reload_sends_only_the_routes_whose_verdict_has_changed():
    kept = 'origin = 64510, action = "accept", med = 3'
    network = Network("ab", a=rules(kept))
    network.announce("a", P, *many(100))
    before = network.router.updates
    reconfigure(network, a=rules(f'prefixes = "{P}", action = "reject"', kept))
    assert network.router.updates == before + 1 and network.exit_for(IN_P) is None


def test_a_failover_and_a_roa_do_not_wait_for_a_sweep():
    network = Network("ab", extra=PRESET)
    for name in "ab":
        network.announce(name, *many(5000), path=[ASNS[name], ord(name)])
    network.freeze_router()
    reconfigure(network, settle=False, extra=PRESET + "max_path_length = 9")
    network.step()
    roas(network, (ord("a"), "20.19.135.0/24", 24), changed=["20.19.135.0/24"])
    network.step()
    assert rejected(network, "b") == {"rpki_invalid": 1} and network.engine.pending
    network.unplugged.add("a")
    network.engine.liveness.fail(network.engine.neighbours[ADDRESSES["a"]], "cut", network.now)
    network._write(0)
    assert network.exit_for(IN_PUBLIC) == "b"


def test_a_rejection_is_no_withdrawal_to_swift():
    def after(act):
        network = Network("ab", extra=PRESET)
        network.announce("a", *many(6000), path=[64500, 1, 50])
        network.announce("b", *many(6000), path=[64501, 2, 50])
        network.run(12)
        act(network)
        network.run(1)
        assert network.exit_for(IN_PUBLIC) == "b"
        return network.engine.swift.inferences

    def reject_and_withdraw(network):
        network.announce("a", *many(3000), path=[64500, 1, 65000])
        reconfigure(network, extra=PRESET, a=rules('action = "reject"'))
        network.withdraw("a", *many(6000))

    assert after(lambda network: network.withdraw("a", *many(5000)))
    assert not after(reject_and_withdraw)


@pytest.mark.parametrize("loss", [Loss.CLOSED, Loss.LOCAL])
def test_a_rejected_route_goes_with_its_session(loss):
    network = Network("ab", a=rules('action = "reject"'))
    network.announce("a", P)
    network.close("a", loss)
    network.connect("a")
    reconfigure(network)
    assert network.exit_for(IN_P) is None and not network.engine.site.import_policy.rejected.table


def test_max_prefixes_counts_accepted_routes(monkeypatch):
    monkeypatch.setattr(import_policy, "MAX_REJECTED", 20)
    network = Network("ab", a="max_prefixes = 5\n" + rules('action = "reject"'))
    for prefix in many(30):
        network.announce("a", prefix)
    assert not network.resets and rejected(network) == {"rule": 20}
    assert network.said("20 rejected routes are kept")
    reconfigure(network, a="max_prefixes = 5")
    assert network.said("over max_prefixes") and not network.router.routes


@pytest.mark.parametrize("seed", range(15))
def test_any_history_ends_as_a_fresh_start_would(seed):
    random = Random(seed)
    prefixes = ["20.0.0.0/16", PUBLIC, "20.0.1.0/24", "20.0.0.0/25", P]
    bodies = [
        'rpki = "valid", action = "accept", local_pref = 500',
        'origin = 2, action = "reject"',
        'prefixes = "20.0.0.0/23 le 24", action = "accept", prepend = 3',
    ]
    network, said, keys, listed = Network("ab"), {}, {}, []
    for _ in range(60):
        name, prefix, origin = random.choice("ab"), random.choice(prefixes), random.choice([1, 2])
        match random.randrange(7):
            case 0:
                keys = {name: rules(*random.sample(bodies, 2)), "extra": PRESET * (origin - 1)}
                reconfigure(network, settle=False, **keys)
            case 1:
                changed, listed = [prefix, *(each[1] for each in listed)], [(origin, prefix, 25)]
                roas(network, *listed, changed=changed)
            case 2:
                name = random.choice([name, "edge"])
                said.pop((name, prefix), None)
                network.withdraw(name, prefix, settle=False)
            case 3:
                said["edge", prefix] = []
                network.announce("edge", prefix, settle=False)
            case _:
                said[name, prefix] = [ASNS[name], origin]
                network.announce(name, prefix, path=said[name, prefix], settle=False)
        network.engine.work(2, network.now, lambda _: False)
    network.settle()
    fresh = Network("ab", **keys)
    roas(fresh, *listed)
    for (name, prefix), path in sorted(said.items(), reverse=True):
        fresh.announce(name, prefix, path=path)
    told = [{p: r[1:] for p, r in each.router.routes.items()} for each in (network, fresh)]
    assert told[0] == told[1]
    assert [rejected(network, name) for name in "ab"] == [rejected(fresh, name) for name in "ab"]


def test_the_commands_name_the_rule(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    network = multihomed(a=rules('name = "no 64510", origin = 64510, action = "reject"'))
    roas(network, (64510, P, 24))
    network.announce("a", Q)
    network.announce("b", "20.0.0.0/8")

    def run(*arguments):
        return served.run(network, tmp_path, list(arguments)).output

    rows = json.loads(run("show", "routes", "--rejected", "--json"))["routes"]
    found = [
        (r["prefix"], r["peer"], r["rule"], r["rpki"]) for row in rows for r in row["rejected"]
    ]
    assert found == [(P, "a", "no 64510", "valid"), (Q, "a", "no 64510", "not-found")]
    assert [[route["peer"] for route in row["routes"]] for row in rows] == [["b"], []]
    assert run("show", "routes").count("no 64510") == 2
    assert "no 64510" in run("explain", IN_Q) and "no 64510" in run("explain", IN_P)
