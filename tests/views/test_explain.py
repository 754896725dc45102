"""`explain` names what decides a packet's way."""

from supercharger.model.addresses import first_address, format_address, parse_address
from tests.core.cache.test_cache import INSIDE, loaded
from tests.core.swift.test_reroutes import BEHIND, ELSEWHERE, burst, network_with
from tests.sim.fabric import INDEX_FORM, Fabric, participant
from tests.sim.families import far6, in_ipv6
from tests.sim.network import IN_P, IN_Q, P, Q, multihomed
from tests.views.test_show import beside

DENY_P = f'[[acl]]\nname = "block"\ndst = "{P}"\naction = "deny"\n'
PERMIT_ICMP = '[[acl]]\nname = "ping"\nprotocol = "icmp"\naction = "permit"\n'
PING = "--src 192.0.2.1 --protocol icmp"


def met(answer):
    """Each table, with its action's name or None for a miss."""
    return [(row["table"], row["action"] and row["action"].split()[0]) for row in answer["tables"]]


def test_a_tagged_packet_meets_each_table_in_turn(operator):
    network = multihomed()
    answer = operator.asks(network, f"explain {IN_P}")
    assert [step for step in met(answer) if "acl" not in step[0]] == [
        ("port_role", "router_port"),
        ("tag", "admit"),
        ("fast_reroute", None),
        ("backup_group", "use_next_hop"),
        ("next_hop", "send_to"),
    ]
    assert answer["tables"][-1]["action"] == "send_to mac=00:00:5e:00:53:0b port=11"
    assert f"tag={answer['tag']}" in operator.reads(network, f"explain {IN_P}")


def test_an_untagged_packet_is_bridged(operator):
    answer = operator.asks(multihomed("a"), f"explain {IN_P}")
    assert ("tag", None) in met(answer)
    assert answer["tables"][-1]["action"] == "forward port=11"


def test_a_rule_that_drops_all_to_the_prefix_is_the_exit(operator):
    network = multihomed(extra=PERMIT_ICMP + DENY_P)
    network.announce("a", Q)
    answer = operator.asks(network, f"explain {IN_P}")
    assert (answer["exit"], answer["failures"]) == ("dropped: acl_denied", [])
    assert [rule["rule"] for rule in answer["acl_exceptions"]] == ["ping"]
    assert met(answer)[-2:] == [("acl", "use_rule"), ("acl_rule", "deny")]
    assert f"dst={P}" in operator.reads(network, f"explain {IN_P}")
    assert operator.asks(network, f"explain {IN_Q}")["exit"] == "a"
    ping = operator.asks(network, f"explain {IN_P} {PING}")
    assert ping["exit"] == "a" and ("acl_rule", "permit") in met(ping)


def test_a_rule_for_some_sources_is_only_an_exception(operator):
    network = multihomed(extra=f'[[acl]]\nsrc = "{P}"\naction = "deny"\n')
    answer = operator.asks(network, f"explain {IN_P}")
    assert (answer["exit"], len(answer["acl_exceptions"])) == ("a", 1)
    assert ("acl", None) in met(answer)


def test_a_rule_that_forwards_leads_to_its_peers_entry_in_ipv6_too(operator):
    with in_ipv6():
        network = multihomed(extra='[[acl]]\naction = "forward"\npeer = "b"\n')
        address = format_address(far6(parse_address(IN_P)))
        answer = operator.asks(network, f"explain {address}")
        operator.reads(network, f"explain {address}")
    assert answer["exit"] == "b" and ("acl_peer6", "divert") in met(answer)
    assert answer["tables"][-1]["action"].endswith("port=12")


def test_a_reroute_in_force_is_named_for_the_prefixes_that_it_moves(operator):
    network = network_with([64500, 50])
    burst(network, BEHIND[:25])
    moved, other = (format_address(first_address(some[-1])) for some in (BEHIND, ELSEWHERE))
    answer = operator.asks(network, f"explain {moved}")
    assert answer["reroute"] == {"link": "64500-50", "peers": ["a"], "next_hop": "b"}
    assert answer["exit"] == network.exit_for(moved) == "b"
    assert ("fast_reroute", "reroute") in met(answer) and "backup_group" not in dict(met(answer))
    assert "A reroute is in force: the link 64500-50" in operator.reads(network, f"explain {moved}")
    assert operator.asks(network, f"explain {other}")["reroute"] is None


def test_a_miss_meets_the_caches_tables(operator):
    network = loaded()
    hit, miss = (operator.asks(network, f"explain {address}") for address in INSIDE[4:6])
    assert "cache_miss" not in dict(met(hit))
    assert met(miss)[1:4] == [("miss_path", "look_up"), ("cache_miss", "send_as"), ("tag", "admit")]
    assert ("cache_miss", None) in met(operator.asks(network, f"explain {IN_P}"))


def test_beside_the_router_a_packet_comes_by_its_link(operator):
    site = beside()
    assert met(operator.asks(site, f"explain {IN_P}"))[0] == ("link", "router_side")
    assert "vlan" in operator.reads(site, f"explain {IN_P}")


def test_a_policy_that_takes_every_packet_needs_no_flow_to_be_seen(operator):
    rules = [{"protocol": "tcp", "dst_port": 80, "to": "B"}, {"dst": P, "to": "C"}]
    everyone = participant("A", 1, outbound=rules), participant("B", 2), participant("C", 3)
    fabric = Fabric(*everyone, extra=INDEX_FORM)
    for port in 2, 3:
        fabric.announce(port, P)
    answer = operator.asks(fabric, f"explain {IN_P}")
    assert fabric.exit_for(1, IN_P) == 3 and answer["exit"] == "C"
    assert ("outbound_policy", "to_participant") in met(answer)
    assert "(C)" in operator.reads(fabric, f"explain {IN_P}")
