"""What must hold between a config's keys."""

from collections.abc import Hashable, Iterable, Iterator
from typing import TypeAlias

from supercharger.config import acl
from supercharger.config.schema import Config, Router
from supercharger.config.values import Place
from supercharger.model.addresses import (
    contains,
    first_address,
    format_address,
    format_prefix,
    last_address,
    prefix_length,
)

Problem: TypeAlias = tuple[Place, str]


def describe(place: Place) -> str:
    """("peer", 1, "asn") as peer[2].asn: people count sections from 1."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    return "".join(parts).lstrip(".")


def problems(config: Config) -> Iterator[Problem]:
    pins = config.pins
    addresses: list[tuple[Place, int]] = [(("controller", "address"), config.controller.address)]
    addresses += [((*place, "address"), pin.address) for place, pin in pins]
    if config.standby:
        addresses.append((("standby", "partner"), config.standby.partner))
    yield from _switch_pair(config)
    for index, router in enumerate(config.routers):
        for name in set(router.peers or ()) - {peer.name for peer in config.peers}:
            yield ("router", index, "peers"), f"no peer is named {name!r}."
    yield from off_segment(config, addresses)
    yield from repeats((place, format_address(address)) for place, address in addresses)
    names = zip(pins, config.neighbours, strict=False)
    yield from repeats(((*place, "name"), repr(n.name)) for (place, _), n in names)
    yield from repeats(
        (("switch", i, "grpc"), f"{s.grpc} (device {s.device_id})")
        for i, s in enumerate(config.switches)
    )
    for index, switch in enumerate(config.switches):
        interfaces = switch.link_state.interfaces if switch.link_state else {}
        yield from repeats(
            (("switch", index, "link_state", "interfaces", name), f"port {port}")
            for name, port in interfaces.items()
        )
    yield from acl.problems(config.acl, [peer.name for peer in config.peers])
    router_ports: dict[int | None, Router] = {router.port: router for router in config.routers}
    for place, pin in pins:
        owner = router_ports.get(pin.port)
        if owner and owner is not pin:
            yield (*place, "port"), f"port {pin.port} belongs to the router {owner.name!r}."


def _switch_pair(config: Config) -> Iterator[Problem]:
    first, *others = (switch.link_port for switch in config.switches)
    if others and (first is None or others != [first]):
        why = "two switches need a link between them, on the same link_port of both."
        yield ("switch", 1, "link_port"), why
    elif first is not None and not others:
        yield ("switch", 0, "link_port"), "there is no second switch for it to lead to."
    for place, pin in config.pins:
        if first is not None and pin.port == first:
            yield (*place, "port"), f"port {first} is the link between the switches."


def off_segment(config: Config, addresses: list[tuple[Place, int]]) -> Iterator[Problem]:
    subnet, pool = config.controller.subnet, config.controller.virtual_next_hops
    subnet_text, pool_text = format_prefix(subnet), format_prefix(pool)
    pool_place = "controller", "virtual_next_hops"
    if not contains(subnet, first_address(pool)) or prefix_length(pool) < prefix_length(subnet):
        yield (
            pool_place,
            f"{pool_text} is outside the subnet {subnet_text}.\n"
            "The router resolves virtual next hops by ARP, so they must be on its link.",
        )
        return
    for place, address in addresses:
        text = format_address(address)
        if not contains(subnet, address):
            yield place, f"{text} is outside the subnet {subnet_text}.\nAll share one segment."
        elif address in (first_address(subnet), last_address(subnet)):
            yield place, f"{text} is the network or broadcast address of {subnet_text}."
        elif contains(pool, address):
            yield (
                pool_place,
                f"{pool_text} contains {text}, which is {describe(place)}.\n"
                "The switch answers ARP for the whole pool, so no real host may be in it.",
            )


def repeats(values: Iterable[tuple[Place, Hashable]]) -> Iterator[Problem]:
    first: dict[Hashable, Place] = {}
    for place, value in values:
        if first.setdefault(value, place) != place:
            yield place, f"{value} is already {describe(first[value])}."
