"""What is learned from the frames that the switch reports: which station is on which port."""

from collections.abc import Callable

from supercharger.config import Config
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2.adjacencies import MAX_STATIONS, Adjacencies
from supercharger.core.l2.learning import Learning, learning_ports
from supercharger.core.l2.queues import put_queues
from supercharger.core.l2.wiring import drop_link_local, put_wiring
from supercharger.core.outputs import Outbox
from supercharger.model.addresses import Mac, format_mac, is_multicast_mac

PROBE_MAC: Mac = 0x0253_5550_4552
"""The sender of probes that must not be taken for the controller's host."""

_OWN_MACS = range(PROBE_MAC, PROBE_MAC + 3)
"""The prober's, and one for each of two switches."""


class Arp:
    def __init__(
        self, config: Config, tables: WantedState, adjacencies: Adjacencies, outbox: Outbox
    ) -> None:
        self._tables, self._adjacencies, self._outbox = tables, adjacencies, outbox
        self.learning = Learning(tables, outbox)
        self.on_tag_claimed: Callable[[], None] = lambda: None
        self.first_pipelines: set[int] = set()
        """Those switches lack `learning`, `source`, `misdirected` and `link_local`."""
        self._config = config
        self.rewire(config)

    def pipeline_found(self, switch: int, first_release: bool) -> bool:
        """True if that is news."""
        if first_release == (switch in self.first_pipelines):
            return False
        self.first_pipelines ^= {switch}
        self.rewire(self._config)
        if first_release:
            self._outbox.warn(
                f"switch {self._config.switches[switch].grpc} runs an earlier release's "
                "pipeline. Until it has this one's, stations are learned from untagged ARP alone, "
                "and traffic that a peer sends to the controller's address is lost."
            )
        return True

    def rewire(self, config: Config) -> None:
        put_queues(self._config, config, self._tables, self.first_pipelines)
        self._config = config
        self._adjacencies.families = config.families
        learns = config.learns_stations and not self.first_pipelines
        put_wiring(config, self._tables)
        drop_link_local(self._tables, bool(self.first_pipelines))
        self._adjacencies.write_sources(learns)
        self.learning.use_ports(learning_ports(config) if learns else set())

    def is_station(self, mac: Mac, port: int, now: float) -> bool:
        adjacencies, switches = self._adjacencies, self._config.switches
        from_twin = len(switches) > 1 and port == switches[0].link_port
        if from_twin or not mac or is_multicast_mac(mac) or mac in _OWN_MACS:
            return False
        if mac in adjacencies.reserved:
            if mac not in adjacencies.claimed:
                adjacencies.claimed[mac] = port
                self.on_tag_claimed()
            text = f"port {port} has a station with the MAC {format_mac(mac)}, which is a tag"
            self._outbox.warn_rarely("tag as MAC", f"{text} and is being taken out of use", now)
            return False
        if adjacencies.full and mac not in adjacencies.ports:
            self._outbox.warn_rarely(
                "stations",
                f"port {port} has a new station, and the table holds {MAX_STATIONS} already. "
                "The port with the most loses its oldest, whose frames are then flooded.",
                now,
            )
        return True
