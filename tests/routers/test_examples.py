"""The example configs as they are, with real routers, a switch and `supercharger run`."""

import time
from pprint import pformat

import pytest

from supercharger.model.addresses import contains, parse_address, parse_prefix
from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER, VIRTUAL_NEXT_HOPS
from supercharger_lab.infra import isolation
from supercharger_lab.infra.network import run
from tests.routers.deployment import IPV6, Deployment, needs_routers

OWN, SINGLE_HOMED = "192.0.2.0/24", "198.18.0.0/15"
PROTECTED = "198.51.100.0/24", "203.0.113.0/24"
OWN6, PROTECTED6, SINGLE_HOMED6 = "2001:db8::/48", "2001:db8:a::/48", "2001:db8:b::/48"
BFD_DETECTION_S = 3 * Deployment.BFD_INTERVAL_MS / 1000


def is_virtual(address):
    pools = map(parse_prefix, (VIRTUAL_NEXT_HOPS, "2001:db8::1:0/112"))
    return address and any(contains(pool, parse_address(address)) for pool in pools)


def wait_for_routes(site):
    router = site.router
    site.wait(
        "virtual next hops", lambda: all(is_virtual(router.routes().get(p)) for p in PROTECTED)
    )
    site.wait("a real next hop", lambda: router.routes().get(SINGLE_HOMED) == BACKUP.address)
    site.wait("our prefix", lambda: all(p.routes() == {OWN: ROUTER.address} for p in site.peers))
    site.wait("IPv6's virtual next hop", lambda: is_virtual(router.routes(6).get(PROTECTED6)))
    site.wait("IPv6's real one", lambda: router.routes(6).get(SINGLE_HOMED6) == IPV6[BACKUP])
    own = {OWN6: IPV6[ROUTER]}
    site.wait("our IPv6 prefix", lambda: all(peer.routes(6) == own for peer in site.peers))
    reflected = dict.fromkeys((*PROTECTED, SINGLE_HOMED), "192.0.2.1")
    site.wait("routes at the other router", lambda: reflected.items() <= site.core.routes().items())


def wait_for_sessions(site):
    for host in site.router, *site.peers:
        site.wait("End-of-RIB", host.has_end_of_rib)
        site.wait("BFD", host.bfd_is_up)
    # Longer than BFD takes to leave its slow timers, and a router to drop its stale routes.
    time.sleep(1)


def scenario(logs, kind):
    site = Deployment(logs, kind)
    hosts = site.router, *site.peers
    wait_for_routes(site)
    wait_for_sessions(site)
    # FRR may reset its first session, and a restart takes a peer in hold-down for dead.
    site.wait("hold-down", lambda: {row["state"] for row in site.ask("peers")["peers"]} == {"up"})
    site.wait("an IPv6 packet", lambda: site.exit_for("2001:db8:a::7") is PREFERRED)
    loading = [host.changes() for host in hosts]
    assert all(loading)

    site.kill_controller()
    time.sleep(2 * BFD_DETECTION_S)
    assert all(host.bfd_is_up() for host in hosts)
    changes = {"while it was away": [host.changes() for host in hosts]}
    # The switch alone answers for the virtual next hop.
    run(site.network.node(ROUTER), "ip -6 neighbour flush to 2001:db8::1:0/112")
    site.wait("neighbour discovery", lambda: site.exit_for("2001:db8:a::7") is PREFERRED)
    site.start_controller()
    wait_for_sessions(site)
    changes["when it came back"] = [host.changes() for host in hosts]

    # Only the router has the setting that this takes.
    site.kill_controller(with_children=True)
    site.wait("BFD to fail", lambda: not site.router.bfd_is_up(), limit_s=30)
    time.sleep(1)
    changes["when BFD failed too"] = [site.router.changes()]
    return changes


@pytest.mark.parametrize("kind", ["frr", "bird"])
def test_routes_arrive_and_no_fib_changes_while_the_controller_restarts(kind, tmp_path):
    needs_routers()
    changes = isolation.run(lambda: scenario(tmp_path, kind))
    unexpected = {when: each for when, each in changes.items() if any(each)}
    assert not unexpected, pformat(unexpected)
