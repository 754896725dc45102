"""What must hold between a config's keys."""

from collections.abc import Hashable, Iterable, Iterator
from typing import TypeAlias

from supercharger.config import acl
from supercharger.config.families import Addresses, Sessions
from supercharger.config.schema import Config, Pin, Router
from supercharger.config.values import Place
from supercharger.model.addresses import (
    Family,
    contains,
    covers,
    family_of,
    first_address,
    format_address,
    format_prefix,
    is_ipv6,
    last_address,
    prefix_family,
)

Problem: TypeAlias = tuple[Place, str]


def describe(place: Place) -> str:
    """("peer", 1, "asn") as peer[2].asn: people count sections from 1."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
    return "".join(parts).lstrip(".")


def problems(config: Config) -> Iterator[Problem]:
    pins = config.pins
    addresses = addresses_of(("controller",), config.controller)
    addresses += [each for place, pin in pins for each in addresses_of(place, pin)]
    yield from _families(config)
    yield from partner_problems(config)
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
    yield from link_state_problems(config)
    yield from acl.problems(config.acl, [peer.name for peer in config.peers], config.families)
    router_ports: dict[int | None, Router] = {router.port: router for router in config.routers}
    for place, pin in pins:
        owner = router_ports.get(pin.port)
        if owner and owner is not pin:
            yield (*place, "port"), f"port {pin.port} belongs to the router {owner.name!r}."


def link_state_problems(config: Config) -> Iterator[Problem]:
    for index, switch in enumerate(config.switches):
        interfaces = switch.link_state.interfaces if switch.link_state else {}
        yield from repeats(
            (("switch", index, "link_state", "interfaces", name), f"port {port}")
            for name, port in interfaces.items()
        )


def partner_problems(config: Config) -> Iterator[Problem]:
    """A participant of an exchange is in another AS, and so reflects nothing."""
    standby = config.standby
    if standby and config.role != "exchange" and is_ipv6(standby.partner_identifier):
        why = "is missing. Give the partner's router_id, by which its reflected routes are known."
        yield ("standby", "partner_router_id"), why


def addresses_of(place: Place, host: Addresses | Pin) -> list[tuple[Place, int]]:
    keys = {key: getattr(host, key, None) for key in ("address", "address6")}
    return [((*place, key), address) for key, address in keys.items() if address is not None]


def families_of(
    config: Config, place: Place, neighbour: Sessions, needs_addresses: bool
) -> Iterator[Problem]:
    if neighbour.session_over and len(config.families) < 2:
        yield (*place, "session_over"), "it is for two families, and the controller has one."
    elif neighbour.session_over and needs_addresses and neighbour.address6 is None:
        why = "its own routes need a next hop in each family, so give address and address6."
        yield (*place, "session_over"), why


def _families(config: Config) -> Iterator[Problem]:
    controller, family = config.controller, family_of(config.controller.address)
    for key in "subnet", "virtual_next_hops":
        if prefix_family(getattr(controller, key)) is not family:
            why = f"it must be {family.label}, like address. A second family goes in {key}6."
            yield ("controller", key), why
    keys = "address6", "subnet6", "virtual_next_hops6"
    if missing := [key for key in keys if getattr(controller, key) is None]:
        for key in missing if len(missing) < len(keys) else ():
            yield ("controller", key), f"is missing. IPv6 beside IPv4 takes {', '.join(keys)}."
    if config.standby and family_of(config.standby.partner) is not family:
        yield ("standby", "partner"), f"it must be {family.label}, like controller.address."
    for index, router in enumerate(config.routers):
        yield from families_of(config, ("router", index), router, needs_addresses=True)
    for index, peer in enumerate(config.peers):
        yield from families_of(config, ("peer", index), peer, needs_addresses=False)
        if not (peer.session_over == "ipv6" and peer.address6 is None):
            continue
        for router in config.routers:
            if router.session_over != "ipv6" and peer.name in (router.peers or [peer.name]):
                yield (
                    ("peer", index, "session_over"),
                    "its IPv4 routes will have IPv6 next hops (RFC 8950). To take them, "
                    f'the router {router.name!r} needs session_over = "ipv6" too.',
                )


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
    subnets, pools = config.controller.subnets, config.controller.pools
    for family in Family:
        own = [(place, address) for place, address in addresses if family_of(address) is family]
        if family in subnets and family in pools:
            yield from _off_subnet(config, family, own)
            continue
        for place, address in own:
            why = f"is an {family.label} address, and the controller has no {family.label} pool."
            yield place, f"{format_address(address)} {why}"


def _off_subnet(
    config: Config, family: Family, addresses: list[tuple[Place, int]]
) -> Iterator[Problem]:
    controller, resolver = config.controller, family.resolver
    subnet, pool = controller.subnets[family], controller.pools[family]
    subnet_text, pool_text = format_prefix(subnet), format_prefix(pool)
    pool_place = "controller", "virtual_next_hops" + "6" * (pool == controller.virtual_next_hops6)
    if not covers(subnet, pool):
        yield (
            pool_place,
            f"{pool_text} is outside the subnet {subnet_text}.\n"
            f"The router resolves virtual next hops by {resolver}, so they must be on its link.",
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
                f"The switch answers {resolver} for the whole pool, so no real host may be in it.",
            )


def repeats(values: Iterable[tuple[Place, Hashable]]) -> Iterator[Problem]:
    first: dict[Hashable, Place] = {}
    for place, value in values:
        if first.setdefault(value, place) != place:
            yield place, f"{value} is already {describe(first[value])}."
