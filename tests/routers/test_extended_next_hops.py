"""IPv4 routes over IPv6 sessions alone (RFC 8950), with FRR and BIRD as router and peers."""

import json
import re
import shutil

import pytest

from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER
from supercharger_lab.infra import isolation
from supercharger_lab.infra.network import run
from tests.routers import deployment
from tests.routers.deployment import IPV6, Deployment, needs_routers
from tests.routers.test_examples import OWN, PROTECTED, SINGLE_HOMED, is_virtual

OVER_IPV6 = r'\g<0>\nsession_over = "ipv6"'
NO_BIRD_SESSIONS = r"protocol bgp \w+_controller from .*\n", ""
NO_FRR_SESSIONS = r" neighbor 10\.0\.0\.[23] .*\n", ""


def bird_channel(export):
    channel = f"ipv4 {{ extended next hop on; import all; export where {export}; }};"
    return r"ipv6 \{\n +import", rf"{channel}\n\g<0>"


def frr_capability(group):
    return rf" neighbor {group} bfd\n", rf"\g<0> neighbor {group} capability extended-nexthop\n"


# The backup is given no IPv4 address, so a prefix that only it has gets an IPv6 next hop.
EDITS = {
    "supercharger.toml": [
        (r'address6 = "2001:db8::1{1,2}"', OVER_IPV6),
        (r'address = "10.0.0.12"\naddress6', "address"),
        (r'address = "2001:db8::12"', OVER_IPV6),
    ],
    "bird.conf": [NO_BIRD_SESSIONS, bird_channel('proto = "own"')],
    "peer-bird.conf": [NO_BIRD_SESSIONS, bird_channel(f"net != {OWN}")],
    "frr.conf": [
        NO_FRR_SESSIONS,
        frr_capability("controllers6"),
        # Without the kernel's next-hop objects FRR 8 turns every IPv6 next hop into 169.254.0.1.
        ("no zebra nexthop kernel enable", "zebra nexthop kernel enable"),
        ("no neighbor controllers6 activate", "neighbor controllers6 route-map own out"),
    ],
    "peer-frr.conf": [
        NO_FRR_SESSIONS,
        frr_capability("customer6"),
        ("no neighbor customer6 activate", "neighbor customer6 route-map to-customer out"),
        ("neighbor customer route-map from", "neighbor customer6 route-map from"),
    ],
}


@pytest.fixture
def examples(tmp_path, monkeypatch):
    folder = shutil.copytree(deployment.EXAMPLES, tmp_path / "examples")
    for name, edits in EDITS.items():
        text = (folder / name).read_text()
        for pattern, replacement in edits:
            text, count = re.subn(pattern, replacement, text)
            assert count, f"{name} has no {pattern}"
        (folder / name).write_text(text)
    monkeypatch.setattr(deployment, "EXAMPLES", folder)


def next_hop(site, station, prefix):
    routes = json.loads(run(site.network.node(station), f"ip -json route show {prefix}"))
    return next(
        (route.get("gateway") or route.get("via", {}).get("host") for route in routes), None
    )


def scenario(logs, kind):
    site = Deployment(logs, kind)
    site.wait("a virtual next hop", lambda: is_virtual(next_hop(site, ROUTER, PROTECTED[0])))
    site.wait("an IPv6 next hop", lambda: next_hop(site, ROUTER, SINGLE_HOMED) == IPV6[BACKUP])
    site.wait("our prefix by IPv6", lambda: next_hop(site, BACKUP, OWN) == IPV6[ROUTER])
    ours = ROUTER.address, IPV6[ROUTER]
    site.wait("our prefix", lambda: next_hop(site, PREFERRED, OWN) in ours)
    site.wait("a tagged packet", lambda: site.exit_for("198.51.100.7") is PREFERRED)
    site.wait("an untagged packet", lambda: site.exit_for("198.18.0.7") is BACKUP)
    site.peers[0].configure("router bgp 64500", "neighbor customer6 shutdown")
    site.wait("the backup", lambda: site.exit_for("198.51.100.7") is BACKUP)


@pytest.mark.parametrize("kind", ["frr", "bird"])
def test_ipv4_packets_follow_routes_that_came_over_ipv6(kind, examples, tmp_path):
    needs_routers()
    isolation.run(lambda: scenario(tmp_path, kind))
