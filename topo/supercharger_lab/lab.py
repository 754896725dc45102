"""A running lab, with the router alone or supercharged: the parts that scenarios are made of."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Collection

from supercharger.errors import RunError
from supercharger.model.addresses import Family, Prefix, of_family
from supercharger_lab import progress
from supercharger_lab.addresses import BACKUP, PEERS, PREFERRED, ROUTER, Station
from supercharger_lab.infra import bridge, cores, output
from supercharger_lab.infra.datapaths import Datapaths
from supercharger_lab.infra.network import Network
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.infra.redundancy import PLAIN, Redundancy
from supercharger_lab.inputs.tables import Table, longest_match
from supercharger_lab.measure import host
from supercharger_lab.measure.fib import VIRTUAL, Expected, Fib
from supercharger_lab.nodes import configs, frr
from supercharger_lab.nodes.controller import Controller
from supercharger_lab.nodes.peer_speaker import Player, remotes_for
from supercharger_lab.settings import Settings, Side

_QUIET_S = 0.3
"""The router's table is read in full only after it has not changed for this long."""
_STALL_S = 60.0
_PROGRESS_S = 5.0
_SLOWEST_ROUTES_A_SECOND = 200


class NotConvergedError(RunError):
    """The router's table has stopped changing, and is not what it should be."""


class Lab:
    """Make one inside `isolation.run`. It is then up, with BGP and BFD and as yet no route."""

    load_s = 0.0
    """From the start of `load` to the last change of the router's FIB."""
    load_changes = 0
    _network_kind = Network

    def __init__(
        self, side: Side, table: Table, settings: Settings, shape: Redundancy = PLAIN
    ) -> None:
        self._lay_out(side, table, settings, shape)
        self._start_routers(PEERS)
        processes, network, families = self.processes, self.network, settings.families
        feeds = table.feeds
        neighbours = (ROUTER,) if side is Side.ALONE else shape.controllers
        self._start_link_state_agents()

        if side is Side.ALONE:
            bridge.start(processes, network)
            asns = {peer: feeds[peer].asn for peer in PEERS}
            config = frr.router_alone_config(table.asn, asns, families)
        else:
            config = frr.router_supercharged_config(table.asn, shape.controllers, families)
        # These come first, so that nobody is refused and has to wait for a second attempt.
        self._start_peers_bfd(*neighbours)
        self.router.start("bgpd", config)
        remotes = remotes_for(neighbours, table.asn, families)
        self.players = {
            peer: Player(processes, network.node(peer), peer, feeds[peer], *remotes)
            for peer in PEERS
        }
        self.controllers: list[Controller] = []
        for station in shape.controllers if side is Side.SUPERCHARGED else ():
            self._start_controller(station, configs.in_line(table, settings, shape, station))
        self.wait_for_sessions()
        # FRR counts the state in which a session begins as a failure.
        self._bfd_failures_at_start = self._bfd_downs()

    def _lay_out(
        self, side: Side, table: Table, settings: Settings, shape: Redundancy = PLAIN
    ) -> None:
        self.side = side
        self.settings = settings
        self._table = table
        self._bfd = settings.bfd_at_start
        self.ticks_at_start = host.ticks()
        self.say(f"starting the network, the {settings.switch} switch and the router")
        self.processes = Processes(output.folder(settings.output / (settings.label or side)))
        self.network = self._network_kind(
            shape, private_tmp=settings.switch == "bmv2", families=settings.families
        )

    def _start_routers(self, peers: Collection[Station]) -> None:
        """The switches too. BGP comes later."""
        processes, network = self.processes, self.network
        self.fib = Fib(network.node(ROUTER))
        self.datapaths = Datapaths(processes, network, self.settings.switch)
        self.peers = {peer: frr.Frr(processes, network.node(peer)) for peer in peers}
        self.router = frr.Frr(processes, network.node(ROUTER))
        self.router.start("bfdd", frr.bfd_config(self.settings.bfd))
        self.datapaths.wait()

    def _start_controller(self, station: Station, config: str) -> None:
        """A second one waits until the first is the primary."""
        processes, network = self.processes, self.network
        if self.controller:
            processes.wait("a primary", self.controller.is_primary)
        node = network.node(station)
        self.controllers.append(Controller(processes, node, network.shape, station, config))

    def _start_peers_bfd(self, *neighbours: Station) -> None:
        bfd, families = self.settings.bfd, self.settings.families
        for peer, daemons in self.peers.items():
            daemons.start("bfdd", frr.bfd_config(bfd, *neighbours, families=families, own=peer))

    def _start_link_state_agents(self) -> None:
        wanted = self.settings.link_state and self.side is Side.SUPERCHARGED
        for switch in self.network.shape.switches if wanted else ():
            module = "supercharger_lab.infra.link_state"
            agent = [sys.executable, "-m", module, configs.gnmi(switch)]
            node = self.network.mininet[switch]
            self.processes.start(f"{switch}-gnmi", node, agent, Priority.HARDWARE)

    @property
    def controller(self) -> Controller | None:
        """The first that is running."""
        running = (each for each in self.controllers if self.processes.is_running(each.name))
        return next(running, None)

    def say(self, text: str) -> None:
        progress.say(f"{self.settings.label or self.side}: {text}")

    def wait_for_sessions(self) -> None:
        self.processes.wait("the BGP sessions", self._bgp_is_up, every_s=0.1)
        everyone = (self.router, *self.peers.values())
        self.processes.wait(
            "the BFD sessions", lambda: all(each.bfd_is_up(self._bfd) for each in everyone)
        )
        # Not sooner: FRR can wait a whole detection time, at a second a packet, to come up.
        for each in everyone if self.settings.patient_bfd else ():
            each.set_bfd_multiplier(self._bfd.multiplier)

    def wait_for_echoes(self) -> None:
        if self.settings.echo and self.controller:
            self.processes.wait("the echoes to be armed", self.controller.echoes_are_armed)

    def kill_controllers(self) -> None:
        while controller := self.controller:
            controller.kill()
            self.say(f"killed the {controller.name}")

    def sharpen_bfd(self, peer: Station) -> None:
        """End `patient_bfd` for this peer. Its multiplier is what the other ends go by."""
        if self._bfd != self.settings.bfd:
            self.peers[peer].set_bfd_multiplier(self.settings.bfd.multiplier)
            time.sleep(5 * self._bfd.interval_ms / 1000)

    def load(self, backup_before: Prefix | None = None) -> int:
        """Play the tables, or of the backup's only a first part, and wait for the router's final
        FIB. Return how many routes the backup has sent."""
        preferred = self._table.preferred.routes
        backup = [p for p in self._table.backup.routes if not backup_before or p < backup_before]
        self.say(f"the peers play {len(preferred):,} and {len(backup):,} routes")
        expected = self.next_hops_for(preferred, backup)
        with cores.fib_apart():
            began, changes = time.time(), self.fib.count_changes()
            self.players[PREFERRED].play()
            self.players[BACKUP].play(before=backup_before)
            self.load_s = self.converge(expected) - began
        self.load_changes = self.fib.changes - changes
        # The router alone keeps its second-best routes out of its FIB.
        self.processes.wait("the backup's routes", lambda: self.routes_from(BACKUP) == len(backup))
        self.wait_for_sessions()
        return len(backup)

    def wait_for_work(self, what: str, done: Callable[[], object]) -> None:
        """Wait for something that takes longer with a larger table."""
        limit_s = _STALL_S + len(self._table.preferred.routes) / _SLOWEST_ROUTES_A_SECOND
        self.processes.wait(what, done, limit_s=limit_s, every_s=0.1)

    def routes_from(self, peer: Station) -> int:
        """How many of the peer's routes its BGP neighbour has taken in."""
        if self.controller:
            peers = self.controller.ask("peers")["peers"]
            return sum(int(each["routes"]) for each in peers if each["name"] == peer.name)
        sessions, families = self.router.bgp_neighbours(), self.settings.families
        return sum(int(sessions[peer.address_in(f)].get("pfxRcd", 0)) for f in families)

    def bfd_failures(self) -> int:
        """How often FRR's end of a BFD session has gone down, on any link, since the start."""
        return self._bfd_downs() - self._bfd_failures_at_start

    def next_hops_for(self, preferred: Collection[Prefix], backup: Collection[Prefix]) -> Expected:
        """What the router's table must come to when the peers announce these prefixes."""
        parts = [
            self._next_hops_in(
                family, *(set(of_family(each, family)) for each in (preferred, backup))
            )
            for family in self.settings.families
        ]
        return Expected(sum((p.next_hops for p in parts), Counter()), sum(p.covered for p in parts))

    def _next_hops_in(self, family: Family, one: set[Prefix], other: set[Prefix]) -> Expected:
        tags = self.side is Side.SUPERCHARGED
        next_hops = Counter({VIRTUAL if tags else PREFERRED.address_in(family): len(one & other)})
        covered = 0
        for peer, own, others in (PREFERRED, one, other), (BACKUP, other, one):
            single = own - others
            next_hops[peer.address_in(family)] += len(single)
            if tags and others:
                under = sum(longest_match(prefix, others) is not None for prefix in single)
                next_hops[peer.address_in(family)] -= under
                covered += under
        return Expected(+next_hops, covered)

    def converge(self, next_hops: Expected | Counter[str]) -> float:
        """Wait until the router's table has these next hops. Return the time of its last change.

        New link codes move prefixes from one virtual next hop to another. So the controller must
        be idle too, and the router must have just the virtual next hops that it was last given.
        """
        expected = next_hops if isinstance(next_hops, Expected) else Expected(next_hops)
        began = reported = time.time()
        fib, earlier = self.fib, self.fib.changes
        while True:
            self.processes.check()
            changed, now = fib.last_change(), time.time()
            quiet = now - max(changed, began)
            stalled = quiet > _STALL_S + self._bfd.detection_ms / 1000
            if fib.is_stale():
                if stalled or (quiet >= _QUIET_S and fib.could_have(expected) and self._is_idle()):
                    fib.read()
            elif expected.fits(fib.next_hops) and self._has_latest_tags():
                return changed
            elif stalled and expected.fits(fib.next_hops):
                raise NotConvergedError(
                    "The router's table stopped changing, but the controller is still busy or has "
                    f"given it other virtual next hops. The logs are in {self.processes.logs}."
                )
            elif stalled:
                raise NotConvergedError(
                    f"The router's table stopped changing with these routes per next hop: "
                    f"{dict(fib.next_hops)}, instead of {expected}. "
                    f"The logs are in {self.processes.logs}."
                )
            if now - reported >= _PROGRESS_S:
                reported = now
                self.say(
                    f"the router is converging: {self.fib.changes - earlier:,} FIB changes so far"
                )
            time.sleep(0.05)

    def _is_idle(self) -> bool:
        return not self.controller or self.controller.is_idle()

    def _has_latest_tags(self) -> bool:
        if not self.controller:
            return True
        return self._is_idle() and self.fib.virtual == self.controller.virtual_next_hops()

    def _bfd_downs(self) -> int:
        # Alone, the router's sessions are the peers' own, seen from the other end.
        ends = [*self.peers.values(), *([self.router] if self.controller else [])]
        return sum(end.bfd_failures() for end in ends)

    def _bgp_is_up(self) -> bool:
        if self.controllers:
            return all(each.sessions_are_up() for each in self.controllers)
        states = [each["state"] for each in self.router.bgp_neighbours().values()]
        return states == ["Established"] * len(PEERS) * len(self.settings.families)
