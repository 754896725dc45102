"""GoBGP and OpenBGPD as the peers of an FRR that reflects all it has, through either speaker."""

import pytest

from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER
from supercharger_lab.infra import isolation
from tests.routers.deployment import OPENBGPD, Deployment, needs_routers
from tests.routers.test_examples import OWN, PROTECTED, SINGLE_HOMED, is_virtual

CUSTOMER = "100.64.0.0/24"
P, IN_P = PROTECTED[0], "198.51.100.7"
GRACEFUL_SHUTDOWN, LLGR_STALE, BLACKHOLE = "65535:0", "65535:6", "65535:666"
FAMILY = "router bgp 64496", "address-family ipv4 unicast"


class Site(Deployment):
    def __init__(self, logs, speaker):
        super().__init__(
            logs, "frr", ("gobgp", "openbgpd"), f'speaker = "{speaker}"\nexport = "all"'
        )
        self.speaker = speaker
        self.gobgp, self.openbgpd = self.peers
        self.exported = {OWN: [64496]}

    def leaves_by(self, peer):
        self.wait(f"a packet at {peer.name}", lambda: self.exit_for(IN_P) is peer, limit_s=30)

    def neighbour(self, station):
        return next(row for row in self.ask("peers")["peers"] if row["address"] == station.address)

    def peers_have_heard_only_ours(self):
        expected = {prefix: (ROUTER.address, path) for prefix, path in self.exported.items()}
        for peer in self.peers:
            self.wait("our prefixes", lambda p=peer: expected.items() <= p.heard().items())
            assert peer.heard() == expected

    def nothing_leaks(self, next_hop):
        """A new prefix of the router's follows what it has reflected, and so marks the end."""

        def reflected():
            sent = self.router.show("neighbors 10.0.0.2 advertised-routes")["advertisedRoutes"]
            return SINGLE_HOMED in sent and P in sent and next_hop(sent[P]["nextHop"])

        self.wait("reflected routes", reflected, limit_s=30)
        mark = f"192.0.2.{len(self.exported)}/32"
        self.router.configure(
            FAMILY[0], "no bgp network import-check", FAMILY[1], f"network {mark}"
        )
        self.exported[mark] = [64496]
        self.peers_have_heard_only_ours()


def routes_go_both_ways(site):
    site.wait("a virtual next hop", lambda: is_virtual(site.router.routes().get(P)))
    site.wait("a real next hop", lambda: site.router.routes().get(SINGLE_HOMED) == BACKUP.address)
    site.leaves_by(PREFERRED)
    site.peers_have_heard_only_ours()
    site.wait("End-of-RIB", lambda: all(row["end_of_rib"] for row in site.ask("peers")["peers"]))


def reflecting(site):
    site.router.configure(
        "route-map own permit 10", "set as-path prepend 64496 64496", "route-map own permit 20"
    )
    site.router.configure("do clear bgp * soft out")
    site.exported |= {OWN: [64496] * 3, CUSTOMER: [64496, 64999]}
    site.nothing_leaks(is_virtual)
    site.ask("drain")
    site.nothing_leaks(PREFERRED.address.__eq__)
    site.router.configure(*FAMILY, "neighbor controllers next-hop-self force")
    site.nothing_leaks(lambda address: address in ("0.0.0.0", ROUTER.address))
    site.ask("drain", undo=True)
    site.wait("a virtual next hop", lambda: is_virtual(site.router.routes().get(P)))


def communities(site):
    site.gobgp.announce(P, f"community {GRACEFUL_SHUTDOWN}")
    site.leaves_by(BACKUP)
    site.openbgpd.announce(P, f"community {LLGR_STALE}")
    site.leaves_by(PREFERRED)
    site.openbgpd.announce(P)
    site.leaves_by(BACKUP)
    site.gobgp.announce(P, f"community {BLACKHOLE}")
    site.leaves_by(PREFERRED)
    (route,) = site.router.show(P)["paths"]
    assert set(route["community"]["list"]) == {"blackhole", "noExport"}


def an_ipv6_next_hop(site):
    site.gobgp.announce(P, "nexthop 2001:db8::1")
    site.leaves_by(BACKUP)
    site.gobgp.announce(later := "203.0.113.128/25")
    site.wait("a later route", lambda: later in site.router.routes())
    site.gobgp.announce(P)
    site.leaves_by(PREFERRED)
    row = site.neighbour(PREFERRED)
    if site.speaker == "exabgp":  # It resets the session once, as docs/limits.md says.
        assert row["ignored"].keys() == {"malformed"} and row["failures"] <= 1
    else:
        assert row["ignored"] == {"malformed": 1} and row["failures"] == 0


def restarting(site):
    """The peers keep our prefix, the only one that their filters let in."""
    site.kill_controller()
    site.wait("the sessions to end", lambda: not any(peer.has_session() for peer in site.peers))
    for peer in site.peers:
        assert peer.accepted() & site.exported.keys() == {OWN}
    site.start_controller()
    site.wait("the sessions", lambda: all(peer.has_session() for peer in site.peers))
    site.peers_have_heard_only_ours()


def failing_over(site):
    """The router's FIB is held still, so only the switch can move the packets."""

    def fail(peer, primary, backup):
        site.wait(
            "a tag in the router",
            lambda: site.exit_for(IN_P) is primary and is_virtual(site.router.routes().get(P)),
        )
        with site.router.frozen():
            peer.shut_down()
            site.leaves_by(backup)

    site.gobgp.announce(P, f"community {GRACEFUL_SHUTDOWN}")
    fail(site.openbgpd, BACKUP, PREFERRED)
    site.wait("a real next hop", lambda: site.router.routes().get(P) == PREFERRED.address)
    site.gobgp.announce(P)
    site.openbgpd.come_back()
    fail(site.gobgp, PREFERRED, BACKUP)


def an_empty_path(site):
    site.openbgpd.shut_down()
    site.wait("the routes to go", lambda: P not in site.router.routes())
    site.openbgpd.come_back("transparent-as yes")
    site.wait("empty paths", lambda: site.neighbour(BACKUP)["ignored"].get("empty_path"))
    assert site.exit_for(IN_P) is None


def scenario(logs, speaker):
    site = Site(logs, speaker)
    steps = routes_go_both_ways, reflecting, communities, an_ipv6_next_hop, restarting
    for step in *steps, failing_over, an_empty_path:
        step(site)


@pytest.mark.parametrize("speaker", ["builtin", "exabgp"])
def test_a_day_with_gobgp_and_openbgpd(speaker, tmp_path):
    needs_routers("gobgpd", OPENBGPD)
    isolation.run(scenario, tmp_path, speaker)
