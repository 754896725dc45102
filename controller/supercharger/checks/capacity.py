"""Whether a config fits a switch: its pipeline's tables, and a Tofino's ports and server."""

from collections.abc import Iterator, Mapping

from finsy.proto import p4i

from supercharger.checks import acl
from supercharger.checks import exchange as exchange_checks
from supercharger.config import Config, Switch
from supercharger.config.checks import Place, Problem, describe
from supercharger.config.exchange import ExchangeConfig
from supercharger.core.dataplane.entries import Table
from supercharger.errors import RunError
from supercharger.model.addresses import prefix_length
from supercharger.pipelines.interface import sizes
from supercharger.switch.targets import on_stratum

_PIPE_SHIFT = 7
_FRONT_PORTS = 64
"""Of a pipe. The first pipe's next four are the Ethernet ports that lead to the switch's CPU."""


def table_problems(config: Config, switch: Switch, room: Mapping[str, int]) -> Iterator[Problem]:
    """`room` has the size of each table of the switch's pipeline."""
    for place, table, needed in _needs(config) if switch.target == "tofino" else ():
        if table not in room:
            why = f'switch {switch.grpc} lacks with tofino.profile = "{switch.tofino.profile}"'
            yield place, f"this needs the table {table}, which {why}."
        elif needed > room[table]:
            has = f"switch {switch.grpc} has room for {room[table]}"
            yield place, f"this needs {needed} entries in the table {table}, and {has}."
    if isinstance(config, ExchangeConfig) and Table.DIRECT in room:
        yield from exchange_checks.problems(config, room.__getitem__)
    if config.acl:
        yield from acl.problems(config, room[Table.ACL])


def require_room(config: Config, switch: Switch, p4info: p4i.P4Info) -> None:
    """For a pipeline that someone else has loaded, perhaps with other sizes."""
    if problems := list(table_problems(config, switch, sizes(p4info))):
        raise RunError("\n".join(f"{describe(place)}: {why}" for place, why in problems))


def _needs(config: Config) -> Iterator[tuple[Place, Table, int]]:
    yield ("next_hop",), Table.NEXT_HOP, len(config.neighbours) + len(config.next_hops)
    if isinstance(config, ExchangeConfig):
        for table in Table.ARP_SENDER, Table.DIRECT, Table.OUTBOUND_POLICY, Table.INBOUND_POLICY:
            yield ("participant",), table, 0
        return
    pool = 1 << 32 - prefix_length(config.controller.virtual_next_hops)
    tags = sum(min(router.max_virtual_next_hops, pool) for router in config.routers)
    limit = "router", len(config.routers) - 1, "max_virtual_next_hops"
    yield limit, Table.TAG, tags
    yield limit, Table.ARP_RESPONDER, tags + len(config.routers) + 1
    yield limit, Table.BRIDGE, tags + len(config.neighbours)
    yield ("tags", "group_bits"), Table.BACKUP_GROUP, min(tags, 2**config.tags.group_bits - 1)
    for index, router in enumerate(config.routers):
        if router.fib_size:
            yield ("router", index, "fib_size"), Table.MISS_PATH, 1


def tofino_problems(config: Config, index: int) -> Iterator[Problem]:
    """Those that no pipeline would cure."""
    switch = config.switches[index]
    pipes = 2 if switch.tofino.cpu_port == 192 else 4
    for place, port in _ports(config, index):
        pipe, local = divmod(port, 1 << _PIPE_SHIFT)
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


def _ports(config: Config, index: int) -> Iterator[tuple[Place, int]]:
    switch = config.switches[index]
    places: list[tuple[Place, int | None]] = [
        *(
            (("switch", i, "ports"), port)
            for i, s in enumerate(config.switches)
            for port in s.ports
        ),
        (("switch", index, "link_port"), switch.link_port),
        *((("router", i, "port"), router.port) for i, router in enumerate(config.routers)),
        *((("peer", i, "port"), peer.port) for i, peer in enumerate(config.peers)),
        *((("next_hop", i, "port"), hop.port) for i, hop in enumerate(config.next_hops)),
    ]
    for i, participant in enumerate(
        config.participants if isinstance(config, ExchangeConfig) else ()
    ):
        places += [(("participant", i, "ports"), port.port) for port in participant.ports]
    for i, router in enumerate(config.routers):
        if router.miss_switch:
            places.append((("router", i, "miss_switch", "port"), router.miss_switch.port))
    return ((place, port) for place, port in places if port is not None)
