"""A router with two providers, an import filter, a prepend and a customer, before we come.

To be made inside `isolation.run`. Each of its neighbours writes down all that it is told.
"""

import os
import signal
from collections import Counter
from pathlib import Path

from supercharger.bgp.interface import Remote
from supercharger.model.addresses import format_prefix, parse_address, parse_prefix
from supercharger.model.events import SessionDown, SessionUp, Update
from supercharger.model.routes import Attributes
from supercharger_lab.addresses import BACKUP, PEERS, PREFERRED, SOURCE, SOURCE_GATEWAY, Station
from supercharger_lab.beside import routers
from supercharger_lab.beside.lab import BesideLab
from supercharger_lab.infra import switches
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Feed, Table
from supercharger_lab.measure.fib import VIRTUAL
from supercharger_lab.measure.probes import Probes
from supercharger_lab.nodes import frr, peer_speaker
from supercharger_lab.settings import Beside, Bfd, Settings, Side

ASN, CUSTOMER_ASN = 64496, 64999
CUSTOMER = Station("source", SOURCE, 0)
CUSTOMERS_PREFIX = "100.64.0.0/24"
PREFIXES = [parse_prefix(f"198.{18 + n // 256}.{n % 256}.0/24") for n in range(512)]
FILTERED = PREFIXES[7]
"""The router refuses it from the preferred provider."""

FRR_POLICY = f"""
ip prefix-list refused seq 5 permit {format_prefix(FILTERED)}
ip prefix-list own seq 10 permit {CUSTOMERS_PREFIX}
route-map from-peer_a deny 5
 match ip address prefix-list refused
exit
route-map prepended permit 10
 match ip address prefix-list own
 set as-path prepend {ASN} {ASN}
exit
route-map all permit 10
exit
router bgp {ASN}
 neighbor {SOURCE} remote-as {CUSTOMER_ASN}
 address-family ipv4 unicast
  neighbor {BACKUP.address} route-map prepended out
  neighbor {SOURCE} route-map all in
  neighbor {SOURCE} route-map all out
 exit-address-family
exit
"""
BIRD_CUSTOMER = f"""
protocol bgp customer {{
    local {SOURCE_GATEWAY} as {ASN};
    neighbor {SOURCE} as {CUSTOMER_ASN};
    ipv4 {{ import all; export all; }};
}}
"""


def _with_bird_policy(text):
    ours = "export where source = RTS_STATIC;"
    others = 'source != RTS_STATIC && proto != "customer"'
    export = "export filter {{ if " + others + " then reject; {} accept; }};"
    text = text.replace(ours, export.format(""), 1)
    text = text.replace(ours, export.format(f"bgp_path.prepend({ASN}); " * 2))
    refusal = f"import filter {{ if net = {format_prefix(FILTERED)} then reject;"
    return text.replace("import filter {", refusal, 1) + BIRD_CUSTOMER


def _feed(asn, *beyond):
    def attributes(n):
        return Attributes(0, (asn, *beyond, 65100 + n % 5), med=n % 3, communities=(asn << 16 | 1,))

    return Feed(asn, {prefix: attributes(n) for n, prefix in enumerate(PREFIXES)})


def _write_down_what_is_heard(folder):
    heard = peer_speaker._Playing._heard

    def and_write_down(playing, event):
        heard(playing, event)
        lines = []
        if type(event) in (SessionUp, SessionDown):
            lines = [f"session\t{type(event).__name__}\n"]
        elif type(event) is Update:
            lines = [f"{format_prefix(each)}\twithdrawn\n" for each in event.withdrawn]
            lines += [f"{format_prefix(each)}\t{event.attributes}\n" for each in event.announced]
        with (folder / f"told-{min(playing._addresses.values())}").open("a") as file:
            file.writelines(lines)

    peer_speaker._Playing._heard = and_write_down


class RunningSite:
    def __init__(self, folder, router, routes_from, switch=None):
        assert os.getpid() == 1
        self._folder = folder
        _write_down_what_is_heard(folder)
        frr_alone, bird_alone = frr.router_alone_config, routers._bird_alone_config
        frr.router_alone_config = lambda *given: frr_alone(*given) + FRR_POLICY
        routers._bird_alone_config = lambda *given: _with_bird_policy(bird_alone(*given))

        # Only its local preference makes the first provider's longer paths the best.
        table = Table("site", ASN, _feed(64500, 65001, 65002), _feed(64501))
        beside, switch = Beside(router, routes_from), switch or switches.default_kind()
        settings = Settings(switch, folder, Bfd(300, 10), beside=beside)
        self.lab = lab = BesideLab(Side.ALONE, table, settings)
        self.wait = lab.processes.wait
        feed = Feed(CUSTOMER_ASN, {parse_prefix(CUSTOMERS_PREFIX): Attributes(0, (CUSTOMER_ASN,))})
        remote = Remote(parse_address(SOURCE_GATEWAY), ASN)
        customer = peer_speaker.Player(lab.processes, lab.network.source, CUSTOMER, feed, remote)
        for player in *lab.players.values(), customer:
            player.play()
        self.wait_for_own_routes()
        self.wait("the backup's routes", lambda: lab.routes_from(BACKUP) == len(PREFIXES))
        self.wait("the first announcements", self._all_have_been_told)

        probed = [FILTERED, *PREFIXES[::100]]
        flows = [Flow(prefix, (prefix >> 8) + 1) for prefix in probed]
        self._exits = [BACKUP.name] + [PREFERRED.name] * (len(probed) - 1)
        self.probes = Probes(lab.processes, lab.network, flows, interval_ms=10)
        self.wait("the flows", self.flows_take_the_routers_exits)
        self.probes.restart()
        self._told_at_first = {each: self.told(each) for each in (*PEERS, CUSTOMER)}

    def _all_have_been_told(self):
        customers = dict(self.told(CUSTOMER))
        by_preferred = [each for each in PREFIXES if each != FILTERED]
        return all(CUSTOMERS_PREFIX in dict(self.told(peer)) for peer in PEERS) and all(
            "64500, 65001" in customers.get(format_prefix(each), "") for each in by_preferred
        )

    def told(self, neighbour):
        file = self._folder / f"told-{parse_address(neighbour.address)}"
        lines = file.read_text().split("\n")[:-1] if file.exists() else []
        return [tuple(line.split("\t")) for line in lines]

    def news(self):
        """All that a provider or the customer has heard since the start, but for repetitions."""
        for neighbour, earlier in self._told_at_first.items():
            known = dict(earlier)
            for subject, said in self.told(neighbour)[len(earlier) :]:
                if subject == "session" or known.get(subject, "withdrawn") != said:
                    yield neighbour.name, subject, said

    def flows_take_the_routers_exits(self):
        sample = self.probes.sample()
        recent = [sample.end - flow.last < self.probes.recent_ns for flow in sample.flows]
        return all(recent) and [flow.via for flow in sample.flows] == self._exits

    def _wait_for_routes(self, what, most_go_by):
        wanted = Counter({most_go_by: len(PREFIXES) - 1, BACKUP.address: 1, SOURCE: 1})
        self.wait(what, lambda: self.next_hops() == wanted, limit_s=60, every_s=0.2)

    def next_hops(self):
        self.lab.fib.read()
        return self.lab.fib.next_hops

    def wait_for_own_routes(self):
        self._wait_for_routes("the router's own routes", PREFERRED.address)

    def wait_for_copies(self):
        self._wait_for_routes("our copies", VIRTUAL)

    def signal(self, number, with_children):
        """BFD has a process of its own, which stops only if the whole machine does."""
        pid = self.lab.controllers[0].pid
        lists = Path(f"/proc/{pid}/task").glob("*/children") if with_children else ()
        for each in pid, *(int(child) for file in lists for child in file.read_text().split()):
            os.kill(each, number)

    def stop_controller(self):
        self.lab.controllers[0].kill(signal.SIGTERM)
