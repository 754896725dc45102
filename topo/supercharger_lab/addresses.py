"""Who is where in the lab.

source ── router ── switch ──┬── peer_a ──┬── sink
                      │      └── peer_b ──┘
                  controller
"""

from dataclasses import dataclass

OWN_RANGE = "10.0.0.0/8"
"""Holds every address below. No table may announce a part of it."""

SUBNET = "10.0.0.0/16"
VIRTUAL_NEXT_HOPS = "10.0.128.0/21"
GRPC = "127.0.0.1:9559"

SOURCE_SUBNET = "10.1.0.0/24"
SOURCE_GATEWAY = "10.1.0.1"
SOURCE = "10.1.0.2"


@dataclass(frozen=True)
class Station:
    """Something that is plugged into the switch. Its name is its Mininet node's."""

    name: str
    address: str
    port: int

    @property
    def interface(self) -> str:
        return f"{self.name}-eth0"

    @property
    def mac(self) -> str:
        # From the range for documentation (RFC 7042): universally administered, so never a tag.
        return f"00:00:5e:00:53:{self.port:02x}"


ROUTER = Station("router", "10.0.0.1", 1)
CONTROLLER = Station("controller", "10.0.0.2", 2)
PREFERRED = Station("peer_a", "10.0.0.11", 3)
BACKUP = Station("peer_b", "10.0.0.12", 4)
STANDBY = Station("standby", "10.0.0.3", 5)

PEERS = (PREFERRED, BACKUP)
STATIONS = (ROUTER, CONTROLLER, *PEERS)
LOCAL_PREF = {PREFERRED: 200, BACKUP: 100}
