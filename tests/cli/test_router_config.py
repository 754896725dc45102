"""`supercharger config router`. tests/routers/test_beside.py runs what it prints."""

import ipaddress
import json
import subprocess

import pytest
from typer.testing import CliRunner

from supercharger.cli import app
from supercharger.errors import InputError
from tests.cli.command import refusal
from tests.routers.deployment import EXAMPLES, needs_routers

VENDORS = "frr", "bird", "ios", "nx-os", "junos"
BESIDE = """
[controller]
asn = 64496
address = "10.9.0.2"
{controller}
[[switch]]
grpc = "127.0.0.1:9559"
[[router]]
name = "edge"
address = "10.9.0.1"
{router}
[[link]]
name = "transit-a"
router_port = 5
peer_port = 3
subnet = "203.0.113.0/31"
virtual_next_hops = "10.1.4.0/22"
{link}
[[link]]
name = "b; }} # \\" é"
router_port = 6
peer_port = 4
subnet = "203.0.113.4/30"
virtual_next_hops = "{pool}"
"""
SIX = 'subnet6 = "2001:db8:a::/127"\nvirtual_next_hops6 = "2001:db8:1:1::/64"'
GUARDS = 'password = "s3cr;t#"\nttl_security = true\nbfd = { interval_ms = 100 }'


def beside(controller="", router="", link="", pool="10.2.0.0/22"):
    return BESIDE.format(controller=controller, router=router, link=link, pool=pool)


CONFIGS = {
    "plain": beside(),
    "guarded pair": beside('bgp_port = 1179\n[standby]\npartner = "10.9.0.3"', GUARDS),
    "one session for both families": beside(link=SIX),
    "two sessions": beside('address6 = "2001:db8::2"', 'address6 = "2001:db8::1"', SIX),
    "over IPv6": beside(
        'address6 = "2001:db8::2"', 'address6 = "2001:db8::1"\nsession_over = "ipv6"', SIX
    ),
    "in line": (EXAMPLES / "supercharger.toml").read_text(),
}


@pytest.fixture
def printed(tmp_path):
    def run(text, vendor, *options):
        (file := tmp_path / "edge.toml").write_text(text)
        words = ["config", "router", str(file), "--for", vendor, *options]
        done = CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False)
        result = json.loads(done.stdout)
        assert CliRunner().invoke(app, words).stdout == result["config"]
        return result

    return run


@pytest.mark.parametrize("name", CONFIGS)
def test_frr_and_bird_accept_the_lines(name, printed, tmp_path):
    needs_routers("vtysh")
    file, named = tmp_path / "router.conf", ["--interface", "transit-a=eth1"] * (name != "in line")
    (tmp_path / "vtysh.conf").touch()
    checks = {
        "frr": ("", ["vtysh", "--config_dir", tmp_path, "--dryrun", "-f", file]),
        "bird": ("router id 10.9.0.1;\n", ["bird", "-p", "-c", file]),
    }
    for vendor, (before, command) in checks.items():
        file.write_text(before + printed(CONFIGS[name], vendor, *named)["config"])
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("vendor", VENDORS)
def test_each_controller_family_and_station_is_there(vendor, printed):
    text = beside('[standby]\npartner = "10.9.0.3"', 'routes_from = "bmp"\n' + GUARDS, SIX)
    result = printed(text, vendor)
    assert result["tested"] == (vendor in ("frr", "bird")) == ("NOT RUN" not in result["config"])
    settings = [line for line in result["config"].splitlines() if line.strip()[0] not in "!#"]
    words = {word.strip('";') for line in settings for word in line.split()}
    assert {"10.9.0.2", "10.9.0.3", "s3cr;t#", "inet6" if vendor == "junos" else "ipv6"} <= words
    assert ("11019" in words) == (vendor != "bird")
    assert "é" in result["config"] and "é" not in words


def test_frr_is_warned_of_ipv6_over_an_ipv4_session(printed):
    warned = {
        name for name, text in CONFIGS.items() if "global IPv6" in printed(text, "frr")["config"]
    }
    assert warned == {"one session for both families"}


def test_the_routers_second_address_shares_a_subnet_with_the_pool_and_is_not_in_it(printed):
    found = [each["address"] for each in printed(beside(link=SIX), "frr")["addresses"]]
    assert found == ["10.1.0.1/21", "2001:db8:1::1/63", "10.2.4.1/21"]
    for address, pool in zip(
        found, ("10.1.4.0/22", "2001:db8:1:1::/64", "10.2.0.0/22"), strict=True
    ):
        interface, pool = ipaddress.ip_interface(address), ipaddress.ip_network(pool)
        assert pool.subnet_of(interface.network) and interface.ip not in pool


@pytest.mark.parametrize("pool", ["10.1.0.0/22", "10.9.0.128/25"])
def test_no_address_is_offered_in_a_subnet_that_is_in_use(pool, printed):
    result = printed(beside(pool=pool), "frr")
    assert all(each["link"] == "transit-a" for each in result["addresses"])
    assert f"round {pool}" in result["notes"][-1] in result["config"]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (beside(), ["--interface", "c=eth1"], "no link is called 'c'"),
        (beside(), ["--interface", "transit-a=eth1\nend"], "is not LINK=NAME"),
        (beside(), ["--router", "core"], "no router is called 'core'"),
        (beside(router='password = "two words"'), [], "FRR cannot take a password with a space"),
        ((EXAMPLES.parent / "exchange.toml").read_text(), [], "an exchange's config"),
    ],
    ids=["link", "interface", "router", "password", "exchange"],
)
def test_what_cannot_be_written_is_refused(text, options, cause, printed):
    with pytest.raises(InputError, match=cause) as raised:
        printed(text, "frr", *options)
    assert "two words" not in str(raised.value)


def test_an_unknown_vendor_is_bad_input():
    assert "nx-os" in refusal("config", "router", EXAMPLES / "supercharger.toml", "--for", "eos")
