"""The ports on which the switch reports frames from unknown senders, and how many it may."""

from collections import Counter

from supercharger.config import Config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2.wiring import flood_ports
from supercharger.core.outputs import Outbox

FRAMES_A_SECOND = 200
PAUSE_S = 5
"""A sender that cannot be learned would otherwise have all its traffic copied to us."""


def learning_ports(config: Config) -> set[int]:
    """What comes from another switch has the MAC of a station that is somewhere else."""
    to_switches = {switch.link_port for switch in config.switches}
    to_switches |= {router.miss_switch.port for router in config.routers if router.miss_switch}
    return {*flood_ports(config)}.difference(to_switches)


class Learning:
    def __init__(self, tables: WantedState, outbox: Outbox) -> None:
        self._tables = tables
        self._outbox = outbox
        self._ports: set[int] = set()
        self._frames: Counter[int] = Counter()
        self._second_ends = float("-inf")
        self._paused_until: dict[int, float] = {}

    def use_ports(self, ports: set[int]) -> None:
        changed, self._ports = ports ^ self._ports, ports
        for port in sorted(changed):
            self._write(port)

    def admits(self, port: int, now: float) -> bool:
        if now >= self._second_ends:
            self._second_ends = now + 1
            self._frames.clear()
        self._frames[port] += 1
        if self._frames[port] == FRAMES_A_SECOND + 1 and port not in self._paused_until:
            self._paused_until[port] = now + PAUSE_S
            self._write(port)
            self._outbox.warn_rarely(
                "learning",
                f"port {port} sends over {FRAMES_A_SECOND} frames a second from MACs that are not "
                f"known there. For {PAUSE_S} seconds, only its ARP finds new stations.",
                now,
            )
        return self._frames[port] <= FRAMES_A_SECOND

    def tick(self, now: float) -> None:
        for port in [port for port, until in self._paused_until.items() if now >= until]:
            del self._paused_until[port]
            self._write(port)

    def _write(self, port: int) -> None:
        on = port in self._ports and port not in self._paused_until
        self._tables.put(*schema.learning.slot(port), schema.learning.learn() if on else None)
