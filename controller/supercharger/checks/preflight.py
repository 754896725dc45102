"""Checks a config against the pipeline and the engine, before anything starts."""

from collections.abc import Iterator
from pathlib import Path

from supercharger import config as configs
from supercharger.checks import acl, capacity, echoes, policy
from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.config.loading import refusal
from supercharger.core.dataplane.entries import CPU_PORT
from supercharger.core.l2.wiring import flood_ports
from supercharger.core.tags.virtual_next_hops import size_of, usable
from supercharger.errors import InputError
from supercharger.model.addresses import Prefix, format_prefix
from supercharger.pipelines.interface import sizes
from supercharger.switch import targets

Sizes = list[dict[str, int]]
"""For each switch, those of its pipeline's tables."""


def load(path: Path) -> tuple[Config, list[str]]:
    """The config, and warnings about what is allowed but probably not meant."""
    config = configs.load(path)
    rooms: Sizes = []
    for index, switch in enumerate(config.switches):
        try:
            rooms.append(sizes(targets.pipeline_of(switch).p4info))
        except InputError as error:
            key = ("tofino", "build") if switch.tofino.build else ("target",)
            raise refusal(str(path), [(("switch", index, *key), str(error))]) from None
    if problems := dict.fromkeys(_problems(config, rooms)):
        raise refusal(str(path), problems)
    return config, [f"{path}: {warning}" for warning in _warnings(config, rooms)]


def _problems(config: Config, rooms: Sizes) -> Iterator[Problem]:
    for index, (switch, room) in enumerate(zip(config.switches, rooms, strict=True)):
        yield from capacity.table_problems(config, switch, room)
        yield from echoes.problems(config, switch, room)
        if switch.target == "tofino":
            yield from capacity.tofino_problems(config, index)
            continue
        if "tofino" in switch.model_fields_set:
            yield ("switch", index, "tofino"), 'these keys are for target = "tofino".'
        if CPU_PORT in flood_ports(config):
            why = f"port {CPU_PORT} is the CPU port: nothing is plugged into it."
            yield ("switch", 0, "ports"), why


def _pool_warnings(config: Config) -> Iterator[str]:
    """Each router has the whole pool to itself, so only the one with most tags matters."""
    name, most = max(config.tag_limits().items(), key=lambda limit: limit[1])
    for family, pool in config.controller.pools.items():
        key = "virtual_next_hops" + "6" * (pool == config.controller.virtual_next_hops6)
        size = size_of(usable(pool, config.controller.subnets[family]))
        yield from _too_small(key, pool, size, name, most)


def _too_small(key: str, pool: Prefix, size: int, name: str, most: int) -> Iterator[str]:
    # The subnet's own first and last address may be missing from a pool of just the right size.
    if size + 2 < 2 * most or size <= most > 0:
        yield (
            f"controller.{key}: {format_prefix(pool)} has {size} addresses, and {name} "
            f"may use {most} at once (max_virtual_next_hops). A freed address rests for "
            "arp_timeout_s, so after an outage there may be no room for new tags, and less "
            f"protection. Give the pool about {4 * most} addresses."
        )


def _partner_warnings(config: Config) -> Iterator[str]:
    """A participant of an exchange is in another AS, and so reflects nothing."""
    standby, controller = config.standby, config.controller
    if not standby or standby.partner_router_id or config.role == "exchange":
        return
    if controller.identifier != controller.address:
        yield (
            "standby.partner_router_id is missing, though this controller has a router_id. If the "
            "partner has one too, give it here: its routes are known by it when a router reflects "
            "them, and may otherwise be taken for the router's own."
        )


def _warnings(config: Config, rooms: Sizes) -> Iterator[str]:
    yield from acl.warnings(config)
    yield from echoes.warnings(config)
    yield from _partner_warnings(config)
    yield from dict.fromkeys(policy.warnings(config))
    yield from _pool_warnings(config) if config.controller.pools else ()
    yield from capacity.ROLES[config.role].warnings(config, rooms)
    floods = bool(config.controller.subnets)
    for switch, room in zip(config.switches, rooms, strict=True):
        yield from capacity.queue_warnings(config, switch, room)
        if switch.target == "tofino" and floods and "ports" not in switch.model_fields_set:
            yield (
                f"switch {switch.grpc} lists no ports, so it floods to device ports 1 to 32, "
                "which on a Tofino are not the first on the front panel."
            )
    for neighbour in config.neighbours:
        if neighbour.bfd and neighbour.bfd.multiplier < 2:
            yield f"{neighbour.name} has a BFD multiplier of 1: one lost packet is a failure."
