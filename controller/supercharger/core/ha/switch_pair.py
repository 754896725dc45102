"""Two switches with the same entries, and a link between them.

Each host has a link to both. P4Runtime tells nothing of a port's state, so each link is probed
by ARP. A switch sends what is meant for a dead port to the other, which never sends it back.
"""

from collections import defaultdict
from collections.abc import Iterable

from supercharger.config import Config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import FLOOD_GROUP, TWIN_FLOOD_GROUP, replicate
from supercharger.core.l2.arp import PROBE_MAC
from supercharger.core.l2.wiring import flood_ports
from supercharger.core.liveness.probes import Silence
from supercharger.core.outputs import ArpRequest
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address
from supercharger.model.events import ArpSeen

DEAD_AFTER_PROBES = 2
"""Few, to be ahead of BFD. A false alarm costs a trip over the link between the switches, and
writes: with quicker verdicts, those overload a pair of busy software switches."""

RETURN_AFTER_S = 2
"""A port must answer for this long, or false alarms would keep the switches busy with writes."""

_SWITCHES = 0, 1


class SwitchPair:
    def __init__(self, site: Site) -> None:
        config, tables = site.config, site.tables
        assert config.switches[0].link_port is not None
        self.link_port = config.switches[0].link_port
        self._interval_s = config.timers.link_probe_ms / 1000
        self._tables, self._adjacencies, self._outbox = tables, site.adjacencies, site.outbox
        self._names = [switch.grpc for switch in config.switches]
        self._links: dict[tuple[int, int], Silence] = defaultdict(Silence)
        self._asked: set[int] = set()
        self._silent_at: dict[tuple[int, int], float] = {}
        self._probe_at = float("-inf")
        self.dead_ports: list[set[int]] = [set(), set()]
        tables.put(*schema.port_role.slot(self.link_port), schema.port_role.twin_port())
        for switch in _SWITCHES:
            tables.put(*schema.bridge.slot(_probe_mac(switch)), schema.bridge.probe_answer())
        self.rewire(config)

    def rewire(self, config: Config) -> None:
        self._flood_ports = set(flood_ports(config)) - {self.link_port}
        for switch in _SWITCHES:
            self._write_groups(switch, urgent=False)

    def answered(self, seen: ArpSeen) -> None:
        """The answer may come back by either link. Whom it is addressed to tells which asked."""
        if link := self._link_of(seen):
            self._links[link].answered()
            self._tables.reconcilers[link[0]].may_forward = True

    def awaits(self, seen: ArpSeen) -> bool:
        link = self._link_of(seen)
        return link is not None and self._links[link].awaited

    def _link_of(self, answer: ArpSeen) -> tuple[int, int] | None:
        place = self._adjacencies.locate(answer.address)
        switch = answer.to_mac - _probe_mac(0)
        return (switch, place[1]) if place and switch in _SWITCHES else None

    def link_lost(self, switch: int, port: int, now: float) -> None:
        """The switch has said so, which is sooner than probes can tell. They take it from here."""
        if port in self._flood_ports and port not in self.dead_ports[1 - switch]:
            self._silent_at[switch, port] = now
            self._set_dead(switch, self.dead_ports[switch] | {port})

    def probe(self, addresses: Iterable[Address], now: float) -> bool:
        """`addresses` are the hosts worth probing, the most dependable first."""
        reconcilers = self._tables.reconcilers
        if now < self._probe_at:
            return False
        targets: dict[int, tuple[Address, int]] = {}
        for address in addresses:
            if place := self._adjacencies.locate(address):
                targets.setdefault(place[1], (address, place[0]))
        for switch in _SWITCHES:
            for port, (address, mac) in targets.items():
                self._links[switch, port].asked(now)
                # A switch that we cannot reach may still forward, so the other asks through it.
                via = (
                    (port, switch)
                    if reconcilers[switch].connected
                    else (self.link_port, 1 - switch)
                )
                self._outbox.add(ArpRequest(_probe_mac(switch), 0, address, mac, *via))
        self._asked = set(targets)
        return bool(targets)

    def judge(self, intact: bool, now: float) -> None:
        """The round is over."""
        reconcilers = self._tables.reconcilers
        ports, self._asked = self._asked, set()
        for link in (self._links[switch, port] for switch in _SWITCHES for port in ports):
            link.round_over(intact, self._interval_s * 0.9, now)
            self._probe_at = link.due
        if not (ports and intact):
            return
        silent = [
            {port for port in ports if self._links[switch, port].missed >= DEAD_AFTER_PROBES}
            for switch in _SWITCHES
        ]
        for switch in _SWITCHES:
            # Silence proves it dead only if the other's own probes are being answered.
            if not reconcilers[switch].connected and silent[switch] == ports != silent[1 - switch]:
                reconcilers[switch].may_forward = reconcilers[switch].awaited = False
            # With both of its links dead a host is down, and crossing over would not help.
            here, there = silent[switch], silent[1 - switch]
            self._silent_at.update(((switch, port), now) for port in here)
            still = {
                port
                for port in self.dead_ports[switch]
                if port in here
                or (port not in there and now - self._silent_at[switch, port] < RETURN_AFTER_S)
            }
            self._set_dead(switch, here - there | still)

    def _set_dead(self, switch: int, ports: set[int]) -> None:
        before = self.dead_ports[switch]
        if ports == before:
            return
        self.dead_ports[switch] = ports
        reconciler = self._tables.reconcilers[switch]
        for port in sorted(ports ^ before):
            dead = port in ports
            action = schema.dead_port.cross(self.link_port) if dead else None
            reconciler.put_own(*schema.dead_port.slot(port), action, urgent=True)
            state = "does not answer; its traffic crosses over" if dead else "answers again"
            self._outbox.info(f"switch {self._names[switch]}: port {port} {state}")
        for either in _SWITCHES:
            self._write_groups(either, urgent=True)

    def _write_groups(self, switch: int, urgent: bool) -> None:
        """Each host gets one copy of a flood: from the first switch, or else from the other."""
        here = self._flood_ports - self.dead_ports[switch] | {self.link_port}
        for group, ports in (FLOOD_GROUP, here), (TWIN_FLOOD_GROUP, self.dead_ports[1 - switch]):
            self._tables.reconcilers[switch].put_own(*group, replicate(ports), urgent)


def _probe_mac(switch: int) -> int:
    return PROBE_MAC + 1 + switch
