"""A host's two links as one interface. A bridge stands in for a static link aggregate.

It takes frames from both links and never passes one between them. It sends on the first, and on
the second while the first has no carrier.
"""

from collections.abc import Iterable

from supercharger_lab.addresses import Station


def members(station: Station) -> tuple[str, str]:
    return f"{station.name}-sw1", f"{station.name}-sw2"


def make(station: Station) -> list[str]:
    bridge, (first, second) = station.interface, members(station)
    return [
        f"ip link add {bridge} address {station.mac} up type bridge mcast_snooping 0",
        *(f"ip link set {member} master {bridge}" for member in (first, second)),
        f"bridge link set dev {first} isolated on learning off backup_port {second}",
        f"bridge link set dev {second} isolated on learning off",
        flood_on_second(station, on=False),
    ]


def addresses(station: Station, macs: Iterable[str]) -> str:
    """For `bridge -batch`. `backup_port` holds only for the MACs that the bridge knows."""
    first, _ = members(station)
    return "".join(f"fdb replace {mac} dev {first} master static\n" for mac in macs)


def flood_on_second(station: Station, *, on: bool) -> str:
    """Broadcasts and unknown MACs do not move by themselves."""
    state = "on" if on else "off"
    kinds = " ".join(f"{kind} {state}" for kind in ("flood", "mcast_flood", "bcast_flood"))
    return f"bridge link set dev {members(station)[1]} {kinds}"
