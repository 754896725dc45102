"""FRR and BIRD keep their IPv6 virtual next hops while no controller runs, on both switches."""

import json
import socket

import pytest
from scapy.layers.inet6 import ICMPv6ND_NS
from scapy.layers.l2 import Ether

from supercharger_lab.addresses import PREFERRED, ROUTER
from supercharger_lab.infra import isolation, sockets
from supercharger_lab.infra.network import run, set_kernel
from tests.needs import needs_switch
from tests.routers.deployment import Deployment, needs_routers
from tests.routers.test_examples import PROTECTED6, is_virtual, wait_for_sessions

INSIDE = "2001:db8:a::7"


def scenario(logs, kind, switch):
    site = Deployment(logs, kind, switch=switch)
    router = site.network.node(ROUTER)
    quick = {"base_reachable_time_ms": 300, "delay_first_probe_time": 1}
    set_kernel(router, {f"ipv6/neigh/{ROUTER.interface}/{key}": n for key, n in quick.items()})
    site.wait("a virtual next hop", lambda: is_virtual(site.router.routes(6).get(PROTECTED6)))
    wait_for_sessions(site)
    site.wait("hold-down", lambda: {row["state"] for row in site.ask("peers")["peers"]} == {"up"})

    def delivers():
        return site.exit_for(INSIDE) is PREFERRED

    site.wait("a packet", delivers)
    next_hop = site.router.routes(6)[PROTECTED6]

    def entry():
        (found,) = json.loads(run(router, f"ip -json neighbour show {next_hop}"))
        return found

    tag = entry()["lladdr"]
    site.kill_controller()
    with isolation.network_of(router.pid):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        tap.bind((ROUTER.interface, sockets.ETH_P_ALL))
    tap.setblocking(False)
    asked_at = []

    def probed_twice():
        delivers()
        for frame in map(Ether, sockets.waiting(tap, 200)):
            if ICMPv6ND_NS in frame and frame[ICMPv6ND_NS].tgt == next_hop:
                asked_at.append(frame.dst)
        return len(asked_at) >= 2 and entry()["state"] == ["REACHABLE"]

    site.wait("two answered probes", probed_twice)
    # Had a probe gone unanswered, the router would have had to ask everybody.
    assert set(asked_at) == {tag}
    run(router, f"ip -6 neighbour flush to {next_hop}")
    site.wait("a packet after the flush", delivers)
    assert (site.router.routes(6)[PROTECTED6], entry()["lladdr"]) == (next_hop, tag)


@pytest.mark.parametrize("switch", ["embedded", "bmv2"])
@pytest.mark.parametrize("kind", ["frr", "bird"])
def test_the_switch_answers_probes_and_new_solicitations_after_a_kill(kind, switch, tmp_path):
    needs_routers()
    needs_switch(switch)
    isolation.run(lambda: scenario(tmp_path, kind, switch))
