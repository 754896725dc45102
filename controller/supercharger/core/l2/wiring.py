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
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.state import WantedState
from supercharger.model.addresses import LINK_LOCAL_PREFIX, Family, Prefix, prefix_family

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
    for family, pool in config.controller.pools.items():
        responder = tables_of(family).responder
        tables.put(*responder.slot(router=router, target=pool), responder.in_pool())


def on_segment(config: Config, family: Family) -> list[Prefix]:
    """What is sent to these is for a station itself, and no transit traffic."""
    subnets = [subnet for subnet in config.subnets if prefix_family(subnet) is family]
    return [*subnets, LINK_LOCAL_PREFIX] if family is Family.IPV6 else subnets


def put_wiring(config: Config, tables: WantedState) -> None:
    if Family.IPV6 in config.families:
        tables.put(*schema.ipv6_port.slot(priority=1), schema.ipv6_port.serve())
    tables.put(*CPU_SESSION, replicate([CPU_PORT]))
    # Beside the router, the links have all the rest.
    if not config.controller.subnets:
        return
    for family in config.families:
        segment = tables_of(family).segment
        for subnet in on_segment(config, family):
            tables.put(*segment.slot(subnet), segment.no_action())
    put_pool(config, tables, NO_ROUTER)
    for number, router in enumerate(config.routers, 1):
        tables.put(*schema.port_role.slot(router.port), schema.port_role.router_port(number))
        put_pool(config, tables, number)
    if len(tables.reconcilers) == 1:
        tables.reconcilers[0].put_own(*FLOOD_GROUP, replicate(flood_ports(config)))
