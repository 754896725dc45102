"""A running lab beside the router. Both sides have the same links and the same router."""

from collections.abc import Callable, Collection

from supercharger_lab.addresses import PEERS, ROUTER, Station, in_family
from supercharger_lab.beside.network import LINKS, BesideNetwork
from supercharger_lab.beside.routers import BirdRouter, FrrRouter
from supercharger_lab.infra.datapaths import Datapaths
from supercharger_lab.infra.redundancy import PLAIN, SWITCH, Redundancy
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure.fib import Fib
from supercharger_lab.nodes import frr
from supercharger_lab.nodes.configs import SOCKETS, gnmi, timers_section
from supercharger_lab.nodes.peer_speaker import Player, remotes_for
from supercharger_lab.settings import Beside, Settings, Side


def lab_for(side: Side, table: Table, settings: Settings, shape: Redundancy = PLAIN) -> Lab:
    """In line or beside the router, as the settings say."""
    return (BesideLab if settings.beside else Lab)(side, table, settings, shape)


class BesideLab(Lab):
    """Alone, a controller makes the switch a wire in each link, and is then killed."""

    router: FrrRouter | BirdRouter  # type: ignore[assignment]
    _network_kind = BesideNetwork

    def __init__(
        self, side: Side, table: Table, settings: Settings, shape: Redundancy = PLAIN
    ) -> None:
        self._lay_out(side, table, settings, shape)
        self._start_routers(PEERS)
        processes, network, families = self.processes, self.network, settings.families
        self._start_link_state_agents()
        self.controllers = []
        self._start_controllers()
        if side is Side.ALONE:
            self.controllers.pop().kill()
        feeds = table.feeds
        self.players = {}
        for peer, feed in feeds.items():
            router = LINKS[peer].router
            bfd = frr.bfd_config(settings.bfd, router, families=families, own=peer)
            self.peers[peer].start("bfdd", bfd)
            remotes = remotes_for([router], table.asn, families)
            self.players[peer] = Player(processes, network.node(peer), peer, feed, *remotes)
        self.router.start_bgp(table.asn, {peer: feed.asn for peer, feed in feeds.items()})
        if self.controller:
            self.router.add_lines_for(self.controller.file)
        self.wait_for_sessions()
        self._bfd_failures_at_start = self._bfd_downs()

    def _start_routers(self, peers: Collection[Station]) -> None:
        processes, network, node = self.processes, self.network, self.network.node(ROUTER)
        kind = FrrRouter if (self.settings.beside or Beside()).router == "frr" else BirdRouter
        pools = [pool for link in LINKS.values() for pool in link.pools.values()]
        self.fib = Fib(node, pools, kind.protocol)
        self.datapaths = Datapaths(processes, network, self.settings.switch)
        self.peers = {peer: frr.Frr(processes, network.node(peer)) for peer in peers}
        self.router = kind(processes, node, self.settings.bfd, self.settings.families)
        self.datapaths.wait()

    def move_in(self, edit: Callable[[str], str] = str) -> None:
        """Supercharge a lab that was alone, while it runs. `edit` changes the usual config."""
        self.side = Side.SUPERCHARGED
        self._start_controllers(edit)
        self.router.add_lines_for(self.controllers[0].file)

    def _start_controllers(self, edit: Callable[[str], str] = str) -> None:
        processes = self.processes
        for station in self.network.shape.controllers:
            self._start_controller(station, edit(self.config(station)))
            processes.wait("a primary", self.controllers[0].is_primary)
            processes.wait("the wires", self.controllers[0].switches_are_well)

    def config(self, station: Station) -> str:
        shape, beside = self.network.shape, self.settings.beside or Beside()
        text = f"""\
[controller]
asn = {self._table.asn}
address = "{station.address}"
control_socket = "{SOCKETS[station]}"
"""
        for partner in set(shape.controllers) - {station}:
            text += f'\n[standby]\npartner = "{partner.address}"\n'
        text += timers_section(self.settings, shape)
        text += f'\n[[switch]]\ngrpc = "{shape.grpc(SWITCH)}"\n'
        if self.settings.link_state and self.side is Side.SUPERCHARGED:
            ports = ", ".join(f'"{name}" = {n}' for n, name in self.network.ports[SWITCH].items())
            text += f'link_state = {{ gnmi = "{gnmi(SWITCH)}", interfaces = {{ {ports} }} }}\n'
        text += f"""
[[router]]
name = "{ROUTER.name}"
address = "{ROUTER.address}"
routes_from = "{beside.routes_from}"
"""
        for link in LINKS.values():
            text += f"""
[[link]]
name = "{link.peer.name}"
router_port = {link.router.port}
peer_port = {link.peer.port}
{self.settings.echo_key * (self.side is Side.SUPERCHARGED)}"""
            for six, family in zip(("", "6"), self.settings.families, strict=False):
                text += f'subnet{six} = "{in_family(link.subnet, family)}"\n'
                text += f'virtual_next_hops{six} = "{link.pools[family]}"\n'
        return text

    def routes_from(self, peer: Station) -> int:
        return self.router.routes_from(peer)

    def _bfd_downs(self) -> int:
        return sum(end.bfd_failures() for end in self.peers.values())

    def _bgp_is_up(self) -> bool:
        running = (c for c in self.controllers if self.processes.is_running(c.name))
        ours = (each for controller in running for each in controller.ask("peers")["routers"])
        theirs = (peer.address_in(family) for peer in PEERS for family in self.settings.families)
        return all(each["up"] for each in ours) and self.router.has_sessions_with(*theirs)
