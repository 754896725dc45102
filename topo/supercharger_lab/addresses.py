"""Who is where in the lab.

source ── router ── switch ──┬── peer_a ──┬── sink
                      │      └── peer_b ──┘
                  controller
"""

from dataclasses import dataclass
from typing import TypeAlias

from supercharger.model.addresses import Family, format_address, parse_address

Families: TypeAlias = tuple[Family, ...]
IPV4_ONLY: Families = (Family.IPV4,)

OWN_RANGE = "10.0.0.0/8"
"""Holds every address below. No table may announce a part of it."""

SUBNET = "10.0.0.0/16"
VIRTUAL_NEXT_HOPS = "10.0.128.0/21"
GRPC = "127.0.0.1:9559"

SOURCE_SUBNET = "10.1.0.0/24"
SOURCE_GATEWAY = "10.1.0.1"
SOURCE = "10.1.0.2"

POOLS = {Family.IPV4: VIRTUAL_NEXT_HOPS, Family.IPV6: "fd00::1:0/112"}


def in_family(text: str, family: Family) -> str:
    """IPv6 has fd00:A:B::C for 10.A.B.C, and a /64 for each subnet, or a /127 for a /31."""
    if family is Family.IPV4:
        return text
    address, _, length = text.partition("/")
    _, a, b, c = map(int, address.split("."))
    six = format_address(parse_address(f"fd00:{a:x}:{b:x}::{c:x}"))
    return f"{six}/{127 if length == '31' else 64}" if length else six


@dataclass(frozen=True)
class Station:
    """Something that is plugged into the switch. Its name is its Mininet node's."""

    name: str
    address: str
    port: int

    def address_in(self, family: Family) -> str:
        return in_family(self.address, family)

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
