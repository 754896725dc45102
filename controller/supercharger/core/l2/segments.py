"""The entries that follow from the config alone."""

from supercharger.config import Config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import (
    CPU_PORT,
    CPU_SESSION,
    FLOOD_GROUP,
    NO_ROUTER,
    replicate,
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
    drop = schema.bridge.probe_answer() if first_pipeline else schema.bridge.link_local()
    for mac in LINK_LOCAL:
        tables.put(*schema.bridge.slot(mac), drop)


def put_pool(config: Config, tables: WantedState, router: int) -> None:
    """This router's requests for an unused virtual next hop go unanswered."""
    pool = schema.arp_responder.slot(router=router, target=config.controller.virtual_next_hops)
    tables.put(*pool, schema.arp_responder.in_pool())


def put_wiring(config: Config, tables: WantedState) -> None:
    tables.put(*schema.segment.slot(config.controller.subnet), schema.segment.no_action())
    put_pool(config, tables, NO_ROUTER)
    for number, router in enumerate(config.routers, 1):
        tables.put(*schema.port_role.slot(router.port), schema.port_role.router_port(number))
        put_pool(config, tables, number)
    if len(tables.reconcilers) == 1:
        tables.reconcilers[0].put_own(*FLOOD_GROUP, replicate(flood_ports(config)))
    tables.put(*CPU_SESSION, replicate([CPU_PORT]))
