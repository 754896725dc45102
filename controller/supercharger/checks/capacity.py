"""Whether a config fits a switch: its pipeline's tables, and a Tofino's ports and server."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from finsy.proto import p4i

from supercharger.checks import acl, beside, exchange, router
from supercharger.config import Config, Switch
from supercharger.config.checks import Problem, describe
from supercharger.config.values import Place
from supercharger.core.dataplane.echoes import PIPE_SHIFT
from supercharger.core.dataplane.entries import Table
from supercharger.core.l2.queues import queue_slots
from supercharger.errors import RunError
from supercharger.model.addresses import Family
from supercharger.pipelines.interface import sizes
from supercharger.switch.targets import on_stratum

_FRONT_PORTS = 64
"""Of a pipe. The first pipe's next four are the Ethernet ports that lead to the switch's CPU."""


class _RoleChecks(Protocol):
    def needs(self, config: Any) -> Iterator[tuple[Place, Table, int]]: ...
    def problems(self, config: Any, room: Mapping[str, int]) -> Iterator[Problem]: ...
    def warnings(self, config: Any, rooms: list[dict[str, int]]) -> Iterator[str]: ...


ROLES: dict[str, _RoleChecks] = {"router": router, "exchange": exchange, "beside": beside}


def table_problems(config: Config, switch: Switch, room: Mapping[str, int]) -> Iterator[Problem]:
    """`room` has the size of each table of the switch's pipeline."""
    role = ROLES[config.role]
    if Family.IPV6 in config.families and Table.IPV6_PORT not in room:
        yield ("controller",), f"it has an IPv6 pool, and {switch.grpc}'s pipeline lacks IPv6."
        return
    yield from role.problems(config, room)
    next_hops = ("next_hop",), Table.NEXT_HOP, len(config.neighbours) + len(config.next_hops)
    needs = next_hops, *role.needs(config)
    for place, table, needed in needs if switch.target == "tofino" else ():
        if table not in room:
            why = f'switch {switch.grpc} lacks with tofino.profile = "{switch.tofino.profile}"'
            yield place, f"this needs the table {table}, which {why}."
        elif needed > room[table]:
            has = f"switch {switch.grpc} has room for {room[table]}"
            yield place, f"this needs {needed} entries in the table {table}, and {has}."
    if config.acl:
        yield from acl.problems(config, room[Table.ACL])
    if config.acl and Table.ACL6 in room:
        yield from acl.problems(config, room[Table.ACL6], Family.IPV6)


def queue_warnings(config: Config, switch: Switch, room: Mapping[str, int]) -> Iterator[str]:
    needed, table = len(set(queue_slots(config))), Table.CONTROL_QUEUE
    if switch.top_queue and needed > room.get(table, needed):
        yield (
            f"these subnets need {needed} entries in the table {table}, and switch {switch.grpc} "
            f"has room for {room[table]}. On some, BGP and BFD will share a queue with traffic."
        )


def require_room(config: Config, switch: Switch, p4info: p4i.P4Info) -> None:
    """For a pipeline that someone else has loaded, perhaps with other sizes."""
    if problems := list(table_problems(config, switch, sizes(p4info))):
        raise RunError("\n".join(f"{describe(place)}: {why}" for place, why in problems))


def tofino_problems(config: Config, index: int) -> Iterator[Problem]:
    """Those that no pipeline would cure."""
    switch = config.switches[index]
    pipes = 2 if switch.tofino.cpu_port == 192 else 4
    for place, port in _ports(config, index):
        pipe, local = divmod(port or 0, 1 << PIPE_SHIFT)
        if pipe >= pipes or local >= _FRONT_PORTS + (0 if pipe else 4):
            yield (
                place,
                f"{port} is not a device port of a Tofino with {pipes} pipes.\n"
                "Those are 128 times the pipe, plus 0 to 63.",
            )
    if on_stratum(switch):
        if "device_id" in switch.model_fields_set and not switch.device_id:
            yield ("switch", index, "device_id"), "Stratum has no device 0: give its node's id."
        if config.cache.counters:
            yield (
                ("cache", "counters"),
                "Stratum fetches a whole counter from the chip for each cell that is read, "
                "and a failover would wait for that. Use NetFlow.",
            )


def _ports(config: Config, index: int) -> Iterator[tuple[Place, int | None]]:
    for i, switch in enumerate(config.switches):
        yield from ((("switch", i, "ports"), port) for port in switch.ports)
    yield ("switch", index, "link_port"), config.switches[index].link_port
    yield from config.neighbour_ports()
    for i, each in enumerate(config.routers):
        if each.miss_switch:
            yield ("router", i, "miss_switch", "port"), each.miss_switch.port
