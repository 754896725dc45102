"""The lab's tables, flows and scenarios in each family."""

import gzip
import json
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from supercharger.errors import InputError
from supercharger.model.addresses import Family, format_address, format_prefix, prefix_family
from supercharger_lab.inputs import flows, generated, prefix_lists, tables
from supercharger_lab.measure import verdicts
from tests.lab.running import GENTLE, LAB, finish, needs_lab

BOTH = tuple(Family)
LIST = "# a table\n192.0.2.0/24\n\n2001:0DB8:0::/32  # ours\n2001:db8:1::/48\n198.51.100.0/24\n"


def texts(prefixes):
    return list(map(format_prefix, prefixes))


def test_both_families_get_half_of_the_flows_and_each_flow_its_own_prefix():
    table = generated.with_single_routes(generated.generate(400, families=BOTH), 0)
    networks = [ip_network(text) for text in texts(table.prefixes())]
    assert Counter(network.version for network in networks) == {4: 340, 6: 60}
    chosen = flows.across(table, 21)
    assert Counter(prefix_family(flow.prefix) for flow in chosen) == {"ipv4": 11, "ipv6": 10}
    for prefix, address in chosen:
        matches = (n for n in networks if ip_address(format_address(address)) in n)
        assert str(max(matches, key=lambda network: network.prefixlen)) == format_prefix(prefix)


@pytest.mark.parametrize(
    "saved",
    [
        LIST.encode(),
        gzip.compress(LIST.encode()),
        LIST.replace("\n", "\r\n").encode("utf-8-sig"),
        LIST.encode("utf-16"),
    ],
    ids=["plain", "gzip", "windows", "utf-16"],
)
def test_a_list_of_prefixes_is_played_in_the_families_asked_for(saved, tmp_path):
    (path := tmp_path / "list").write_bytes(saved)
    assert prefix_lists.is_one(path)
    four, six = ["192.0.2.0/24", "198.51.100.0/24"], ["2001:db8::/32", "2001:db8:1::/48"]
    for families, expected in (BOTH[:1], four), (BOTH[1:], six), (BOTH, four + six):
        assert texts(prefix_lists.read(path, pytest.fail, families, 0).shared()) == expected


def test_what_is_wrong_with_a_list_is_named(tmp_path):
    path, warnings = tmp_path / "list", []
    path.write_text("192.0.2.0/24\n2001:db8::/129\n")
    with pytest.raises(InputError, match="line 2: /129"):
        prefix_lists.read(path, warnings.append, BOTH, 0)
    path.write_text("192.0.2.0/24\nfd00::/8\n")
    with pytest.raises(InputError, match="no IPv6 prefix"):
        prefix_lists.read(path, warnings.append, BOTH, 0)
    assert "left out 1 " in warnings[0]


def test_ipv4s_largest_peers_also_play_the_routes_of_ipv6s(tmp_path):
    rows = [
        ("192.0.2.1", 64500, "198.51.100.0/24"),
        ("192.0.2.2", 64501, "198.51.100.0/24"),
        ("2001:db8::1", 64510, "2001:db8:a::/48"),
        ("2001:db8::2", 64511, "2001:db8:a::/48"),
    ]
    (path := tmp_path / "rib.txt").write_text(
        "".join(f"TABLE_DUMP2|1|B|{a}|{n}|{p}|{n} 7|IGP|{a}|0|0||NAG||\n" for a, n, p in rows)
    )
    assert not prefix_lists.is_one(path)
    backup = tables.read(path, pytest.fail, BOTH).backup
    paths = {format_prefix(prefix): route.as_path for prefix, route in backup.routes.items()}
    assert paths == {"198.51.100.0/24": (64501, 7), "2001:db8:a::/48": (64501, 64511, 7)}
    assert tables.read(path, pytest.fail, BOTH[1:]).backup.asn == 64511


@pytest.mark.parametrize(
    ("name", "family", "flows_of"),
    [
        ("failover", "both", {"ipv4": 5, "ipv6": 5}),
        ("exchange", "both", {"ipv4": 5, "ipv6": 5}),
        ("controller-failure", "ipv6", {"ipv6": 10}),
    ],
    ids=["failover", "exchange", "controller-failure"],
)
def test_every_flow_of_each_family_recovers(name, family, flows_of, tmp_path):
    needs_lab()
    size = "--prefixes", "300", "--flows", "10", "--patient-bfd", "--family", family
    command = [*LAB, "run", name, *GENTLE, *size, "--output", tmp_path, "--json"]
    result = json.loads(finish(command).stdout)
    assert list(verdicts.faults(result)) == []
    ours = result["supercharged"]
    assert {key: each["flows"] for key, each in ours["by_family"].items()} == flows_of
    assert ours["unrecovered"] == 0
