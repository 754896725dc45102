"""The entries that follow from the config alone."""

from supercharger.config import Config
from supercharger.core.dataplane.entries import (
    CPU_PORT,
    CPU_SESSION,
    FLOOD_GROUP,
    NO_ROUTER,
    REPLICATE,
    Action,
    Table,
)
from supercharger.core.dataplane.state import WantedState

LINK_LOCAL = range(0x0180_C200_0000, 0x0180_C200_0010)
"""No bridge passes these on (IEEE 802.1Q, 8.6.3): spanning tree, LACP, 802.1X, LLDP and others."""


def flood_ports(config: Config) -> tuple[int, ...]:
    ports = {port for switch in config.switches for port in switch.ports}
    ports |= {pin.port for pin in (*config.neighbours, *config.next_hops) if pin.port is not None}
    return tuple(sorted(ports))


def drop_link_local(tables: WantedState, first_pipeline: bool) -> None:
    """The first release's pipeline has no action for these, so they borrow another drop's."""
    for mac in LINK_LOCAL:
        tables.put(Table.BRIDGE, (mac,), Action("probe_answer" if first_pipeline else "link_local"))


def put_wiring(config: Config, tables: WantedState) -> None:
    controller = config.controller
    tables.put(Table.SEGMENT, (controller.subnet,), Action("NoAction"))
    tables.put(Table.ARP_RESPONDER, (NO_ROUTER, controller.virtual_next_hops), Action("in_pool"))
    for number, router in enumerate(config.routers, 1):
        tables.put(Table.PORT_ROLE, (router.port,), Action("router_port", (number,)))
        tables.put(Table.ARP_RESPONDER, (number, controller.virtual_next_hops), Action("in_pool"))
    if len(tables.reconcilers) == 1:
        flood = Action(REPLICATE, flood_ports(config))
        tables.reconcilers[0].put_own(Table.MULTICAST_GROUP, (FLOOD_GROUP,), flood)
    tables.put(Table.CLONE_SESSION, (CPU_SESSION,), Action(REPLICATE, (CPU_PORT,)))
