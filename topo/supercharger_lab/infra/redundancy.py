"""What a lab is made of. The plain one has one switch, one controller and a full FIB."""

from dataclasses import dataclass

from supercharger_lab.addresses import CONTROLLER, GRPC, PEERS, ROUTER, STANDBY, Station
from supercharger_lab.infra.isolation import RUN

SWITCH, SECOND_SWITCH, MISS_SWITCH = "switch", "switch2", "misses"
MISS_PORT, MISS_UPLINK = 8, 1
LINK_PORT = 9
"""The link between two switches."""


@dataclass(frozen=True)
class Redundancy:
    standby: bool = False
    two_switches: bool = False
    fib_size: int | None = None
    miss_switch: bool = False
    program: tuple[str, ...] = ("-m", "supercharger")
    """What Python runs as the controller. A lesson puts a student's function into it."""

    @property
    def controllers(self) -> tuple[Station, ...]:
        return (CONTROLLER, STANDBY) if self.standby else (CONTROLLER,)

    @property
    def stations(self) -> tuple[Station, ...]:
        return ROUTER, *self.controllers, *PEERS

    @property
    def switches(self) -> tuple[str, ...]:
        """Those that the stations are plugged into."""
        return (SWITCH, SECOND_SWITCH) if self.two_switches else (SWITCH,)

    def grpc(self, switch: str) -> str:
        """A Unix socket, where the switch and a controller are in different namespaces."""
        return GRPC if switch == SWITCH and not self.standby else f"unix:{RUN / switch}.sock"


PLAIN = Redundancy()
