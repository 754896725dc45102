"""Each mistake is made on a running FRR, and `doctor` must name it and nothing else."""

import json

from supercharger.errors import RunError
from supercharger_lab.addresses import ROUTER
from supercharger_lab.infra import isolation
from supercharger_lab.infra.network import run
from tests.cli.command import supercharger
from tests.routers.deployment import needs_routers
from tests.routers.running_site import RunningSite

NEIGHBOUR = "router bgp 64496\n address-family ipv4 unicast\n  {} neighbor 10.0.0.2 {}\n"
MISTAKES = {
    ("no-arp", "peer_a"): "interface router-eth6\n {} ip address 10.3.0.1/20\n",
    ("not-preferred", "peer_a"): NEIGHBOUR.format("{}", "weight 100"),
    ("no-add-path", "router"): NEIGHBOUR.format("{}", "addpath-tx-all-paths"),
}


def problems():
    findings = json.loads(supercharger("doctor", "--wait", 0.5, "--json").stdout)["findings"]
    return [(each["check"], each["about"]) for each in findings if each["level"] == "problem"]


def scenario(folder):
    site = RunningSite(folder, "frr", "add-path")
    router, seen = site.lab.router, []

    def wait_for(*wanted):
        seen.clear()
        try:
            site.wait(
                f"{wanted}", lambda: seen.append(problems()) or seen[-1] == [*wanted], limit_s=30
            )
        except RunError as error:
            raise AssertionError(f"{error} It found {seen[-1]}.") from None

    site.lab.move_in()
    for finding, lines in MISTAKES.items():
        wait_for()
        router.add(lines.format("no"))
        wait_for(finding)
        router.add(lines.format(""))
    wait_for()
    assert list(site.news()) == []
    run(site.lab.network.node(ROUTER), "ethtool --offload router-eth7 tx on")
    site.wait("offload", lambda: ("checksum-offload", "port 7") in problems(), limit_s=30)


def test_doctor_names_each_mistake_on_a_real_router(tmp_path):
    needs_routers("vtysh")
    isolation.run(scenario, tmp_path)
