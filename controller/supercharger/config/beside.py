"""The config of a controller beside its router, which has links for peers. See docs/beside.md."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from supercharger.config import acl, checks
from supercharger.config.checks import Problem, describe, repeats
from supercharger.config.echo import Echo
from supercharger.config.schema import Config, Controller, Peer, Pin, Router
from supercharger.config.values import (
    AnyHost,
    AnyNetwork,
    HoldTime,
    Host6,
    Name,
    Network6,
    Place,
    Section,
    SwitchPort,
    TcpPort,
    from_text,
)
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    contains,
    covers,
    family_of,
    format_address,
    format_prefix,
    prefix_family,
    prefix_length,
)

MAX_LINKS = 255

_COMMUNITY = re.compile(r"(\d{1,5}):(\d{1,5})", re.ASCII)
_NO_CACHE = "the cache needs the in-line way. Beside the router, the router holds every route"
_FAMILY_KEYS = "subnet", "virtual_next_hops", "router_address", "peer_address"


def _community(text: str) -> int:
    found = _COMMUNITY.fullmatch(text)
    if not found or max(map(int, found.groups())) > 0xFFFF:
        raise ValueError(f"{text!r} is not a community: two numbers up to 65535, as in 64496:100")
    if found[1] == "65535":
        raise ValueError(f"{text} is a well-known community, which changes what the router exports")
    return int(found[1]) << 16 | int(found[2])


class BesideController(Controller):
    subnet: AnyNetwork = 0
    virtual_next_hops: AnyNetwork = 0
    bmp_port: TcpPort = 11019

    @field_validator("subnet", "virtual_next_hops", "subnet6", "virtual_next_hops6", mode="before")
    @classmethod
    def _not_here(cls, value: object) -> object:
        raise ValueError("beside the router, each [[link]] has its own")

    @property
    def subnets(self) -> dict[Family, Prefix]:
        return {}

    @property
    def pools(self) -> dict[Family, Prefix]:
        return {}


class BesideRouter(Router):
    port: SwitchPort = 0
    hold_time_s: HoldTime = 9
    graceful_restart_s: int = 0
    routes_from: Literal["add-path", "bmp"] = "add-path"
    community: Annotated[int, from_text(_community, "64496:100")] | None = None
    ties: Literal["leave", "protect"] = "leave"

    @field_validator("fib_size", "fib_size6", "local_prefixes", "miss_switch", mode="before")
    @classmethod
    def _no_cache(cls, value: object) -> object:
        raise ValueError(_NO_CACHE)

    @field_validator("port", "mac", "peers", mode="before")
    @classmethod
    def _on_links(cls, value: object) -> object:
        raise ValueError("beside the router, the [[link]] sections say how it is connected")

    @field_validator("graceful_restart_s")
    @classmethod
    def _no_restart(cls, seconds: int) -> int:
        if seconds:
            raise ValueError("it must be 0: when the controller goes, our copies must go too")
        return seconds

    @field_validator("speaker")
    @classmethod
    def _with_add_path(cls, speaker: str) -> str:
        if speaker != "builtin":
            raise ValueError('it must be "builtin", the speaker that takes ADD-PATH')
        return speaker


class LinkConfig(Section):
    name: Name
    router_port: SwitchPort
    peer_port: SwitchPort
    vlan: Annotated[int, Field(ge=1, le=4094)] | None = None
    subnet: AnyNetwork
    virtual_next_hops: AnyNetwork
    router_address: AnyHost | None = None
    peer_address: AnyHost | None = None
    subnet6: Network6 | None = None
    virtual_next_hops6: Network6 | None = None
    router_address6: Host6 | None = None
    peer_address6: Host6 | None = None
    echo: Echo | None = None

    def _by_family(self, key: str) -> dict[Family, int]:
        pairs = (self.subnet, getattr(self, key)), (self.subnet6, getattr(self, f"{key}6"))
        return {prefix_family(s): value for s, value in pairs if s and value is not None}

    @property
    def subnets(self) -> dict[Family, Prefix]:
        return self._by_family("subnet")

    @property
    def pools(self) -> dict[Family, Prefix]:
        return self._by_family("virtual_next_hops")

    @property
    def router_addresses(self) -> dict[Family, Address]:
        return self._by_family("router_address")

    @property
    def peer_addresses(self) -> dict[Family, Address]:
        return self._by_family("peer_address")


class BesideConfig(Config):
    role = "beside"
    learns_stations = False

    controller: BesideController
    routers: list[BesideRouter] = Field(alias="router", min_length=1)  # type: ignore[assignment]
    peers: list[Peer] = Field(alias="peer", default=[])
    links: list[LinkConfig] = Field(alias="link", min_length=1, max_length=MAX_LINKS)

    @field_validator("peers", "next_hops", "policy", "rpki", mode="before")
    @classmethod
    def _not_here(cls, value: object) -> object:
        raise ValueError(
            "a config with [[link]] sections cannot have this one: the router keeps its sessions"
        )

    @field_validator("cache", mode="before")
    @classmethod
    def _no_cache(cls, value: object) -> object:
        raise ValueError(_NO_CACHE)

    @model_validator(mode="after")
    def _carry_every_family(self) -> Self:
        """Unless the config says otherwise, one session carries all that the links have."""
        router = self.router
        if not router.session_over and not router.addresses.keys() >= set(self.families):
            over = family_of(router.address).value
            self.routers[0] = router.model_copy(update={"session_over": over})
        return self

    @property
    def router(self) -> BesideRouter:
        return self.routers[0]

    @property
    def families(self) -> list[Family]:
        return [family for family in Family if any(family in link.pools for link in self.links)]

    @property
    def hosts(self) -> list[Pin]:
        return []

    @property
    def named_peers(self) -> dict[str, list[Address]]:
        return {link.name: [*link.peer_addresses.values()] for link in self.links}

    def neighbour_ports(self) -> Iterator[tuple[Place, int | None]]:
        for index, link in enumerate(self.links):
            yield ("link", index, "router_port"), link.router_port
            yield ("link", index, "peer_port"), link.peer_port

    @property
    def subnets(self) -> list[Prefix]:
        return [subnet for link in self.links for subnet in link.subnets.values()]

    def echoes(self) -> Iterator[tuple[Place, Echo]]:
        sections = enumerate(self.links)
        return ((("link", i, "echo"), each.echo) for i, each in sections if each.echo)

    def counts(self) -> dict[str, int]:
        return {"routers": len(self.routers), "links": len(self.links)}


def problems(config: BesideConfig) -> Iterator[Problem]:
    links = [(("link", index), link) for index, link in enumerate(config.links)]
    if len(config.switches) > 1:
        yield ("switch", 1), "beside the router there is one switch, a wire in each link."
    elif config.switches[0].link_port is not None:
        yield ("switch", 0, "link_port"), "there is no second switch for it to lead to."
    if len(config.routers) > 1:
        yield ("router", 1), "beside the router, each router has its own switch and controller."
    hosts = checks.addresses_of(("controller",), config.controller)
    hosts += checks.addresses_of(("router", 0), config.router)
    if config.standby:
        hosts.append((("standby", "partner"), config.standby.partner))
    for place, address in hosts:
        if (family := family_of(address)) not in config.controller.addresses:
            yield place, f"it is {family.label}, and the controller has no such address."
    yield from repeats((place, format_address(address)) for place, address in hosts)
    yield from repeats(((*place, "name"), repr(link.name)) for place, link in links)
    yield from checks.link_state_problems(config)
    yield from checks.partner_problems(config)
    yield from _ports(links)
    for place, link in links:
        yield from (((*place, key), why) for key, why in _addresses(link))
    yield from _overlaps(links, hosts)
    yield from acl.problems(config.acl, [link.name for link in config.links])
    unnamed = {link.name for link in config.links if not link.peer_addresses}
    for index, section in enumerate(config.acl):
        if section.peer in unnamed:
            why = f"to forward to the link {section.peer!r}, give that link a peer_address."
            yield ("acl", index, "peer"), why


def _ports(links: list[tuple[tuple[str, int], LinkConfig]]) -> Iterator[Problem]:
    users: dict[int, list[tuple[Place, int | None]]] = {}
    for place, link in links:
        for key, port in ("router_port", link.router_port), ("peer_port", link.peer_port):
            for other, vlan in users.setdefault(port, []):
                if other[-1] != key:
                    why = "A port leads either to the router or to peers."
                elif vlan is None or link.vlan is None:
                    why = "Links can share a port only if each has a vlan."
                elif vlan == link.vlan:
                    why = f"VLAN {vlan} cannot be on it twice."
                else:
                    continue
                yield (*place, key), f"port {port} is already {describe(other)}. {why}"
                break
            users[port].append(((*place, key), link.vlan))


def _addresses(link: LinkConfig) -> Iterator[tuple[str, str]]:
    if link.subnet6 is not None and prefix_family(link.subnet) is Family.IPV6:
        yield "subnet6", "subnet is IPv6 already."
    for six in "", "6":
        subnet, pool, router, peer = values = [getattr(link, key + six) for key in _FAMILY_KEYS]
        if subnet is None or pool is None:
            if any(value is not None for value in values):
                missing = "subnet6" if subnet is None else "virtual_next_hops6"
                yield missing, "is missing. IPv6 on a link takes subnet6 and virtual_next_hops6."
            continue
        family = prefix_family(subnet)
        if not 0 < prefix_length(subnet) < family.bits:
            yield "subnet" + six, f"{format_prefix(subnet)} cannot be the subnet of a link."
        if prefix_family(pool) is not family:
            yield "virtual_next_hops" + six, f"it must be {family.label}, like subnet."
        elif prefix_length(pool) > family.bits - 2:
            why = "has no address to use, since a pool's first and last are left out."
            yield "virtual_next_hops" + six, f"{format_prefix(pool)} {why}"
        for key, address in ("router_address", router), ("peer_address", peer):
            if address is not None and not contains(subnet, address):
                text = f"{format_address(address)} is outside the subnet {format_prefix(subnet)}."
                yield key + six, text
        if peer is not None and peer == router:
            yield "peer_address" + six, f"{format_address(peer)} is already the router_address."


def _overlaps(
    links: list[tuple[tuple[str, int], LinkConfig]], hosts: list[tuple[Place, Address]]
) -> Iterator[Problem]:
    ranges = [
        ((*place, key), prefix, "virtual" in key)
        for place, link in links
        for key in ("subnet", "virtual_next_hops", "subnet6", "virtual_next_hops6")
        if (prefix := getattr(link, key)) is not None
    ]
    for (first, one, pool), (place, other, other_pool) in combinations(ranges, 2):
        if covers(one, other) or covers(other, one):
            why = "A next hop's address must tell which link it is on."
            if pool or other_pool:
                why = "Each pool lies in a second subnet of the router's, for that link alone."
            overlap = f"{format_prefix(other)} overlaps {format_prefix(one)}"
            yield place, f"{overlap}, which is {describe(first)}.\n{why}"
    for place, prefix, pool in ranges:
        for host, address in hosts if pool else ():
            if contains(prefix, address):
                yield (
                    place,
                    f"{format_prefix(prefix)} contains {format_address(address)}, which is "
                    f"{describe(host)}.\nThe switch answers for the whole pool, so no real host "
                    "may be in it.",
                )
