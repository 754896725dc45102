"""What a config asks of its router, in no vendor's words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from supercharger.config import Bfd, Config
from supercharger.config.beside import BesideConfig, LinkConfig
from supercharger.config.schema import Router
from supercharger.core.l2.links import second_address
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    contains,
    covers,
    family_of,
    format_address,
    format_prefix,
    prefix_length,
)

WEIGHT = 100


class Session(NamedTuple):
    router: str
    controller: str
    over: Family
    families: list[Family]


class SecondAddress(NamedTuple):
    """The router's address in the subnet that holds a link's pool."""

    link: str
    interface: str | None
    family: Family
    address: str
    length: int

    def __str__(self) -> str:
        return f"{self.address}/{self.length}"


@dataclass(frozen=True)
class Needs:
    asn: int
    beside: bool
    sessions: list[Session]
    port: int
    password: str | None
    ttl_security: bool
    bfd: Bfd | None
    addresses: list[SecondAddress]
    bmp: list[tuple[str, int]]
    """Each controller's address and port."""
    notes: list[str]
    """What the operator must see to, because the config does not say."""

    @property
    def families(self) -> list[Family]:
        return [family for family in Family if self.carrying(family)]

    def carrying(self, family: Family) -> list[Session]:
        return [session for session in self.sessions if family in session.families]

    def password_without(self, characters: str, vendor: str) -> str | None:
        if self.password and set(self.password) & set(characters):
            named = " or ".join("a space" if each == " " else each for each in characters)
            raise InputError(f"router.password: {vendor} cannot take a password with {named}.")
        return self.password


def of(config: Config, name: str | None = None, interfaces: Mapping[str, str] = {}) -> Needs:
    """`interfaces` has the router's interface for some links, by their names."""
    router = _router(config, name)
    links = config.links if isinstance(config, BesideConfig) else []
    if unknown := interfaces.keys() - {link.name for link in links}:
        known = ", ".join(link.name for link in links) or "none"
        raise InputError(f"--interface: no link is called {min(unknown)!r}. The links: {known}.")
    notes: list[str] = []
    sessions = list(_sessions(config, router, notes))
    ends = [*router.addresses.values(), *config.controller.addresses.values()]
    stations = []
    if isinstance(config, BesideConfig) and config.router.routes_from == "bmp":
        hosts = config.controller.address, *([config.standby.partner] if config.standby else [])
        stations = [(format_address(host), config.controller.bmp_port) for host in sorted(hosts)]
    return Needs(
        config.controller.asn,
        bool(links),
        sessions,
        config.controller.bgp_port,
        router.reveal_password(),
        router.ttl_security,
        router.bfd,
        list(_second_addresses(links, interfaces, ends, notes)),
        stations,
        notes,
    )


def _router(config: Config, name: str | None) -> Router:
    if config.role == "exchange":
        raise InputError("this is an exchange's config, and its participants need no new lines.")
    found = next((each for each in config.routers if name in (None, each.name)), None)
    if found is None:
        known = ", ".join(each.name for each in config.routers)
        raise InputError(f"--router: no router is called {name!r}. The routers: {known}.")
    return found


def _sessions(config: Config, router: Router, notes: list[str]) -> Iterator[Session]:
    for address, channels in router.bgp_sessions.items():
        over = family_of(address)
        families = [family for family in config.families if family in channels]
        controllers = [config.controller.addresses[over]]
        if config.standby and family_of(config.standby.partner) is over:
            controllers.append(config.standby.partner)
        elif config.standby:
            notes.append(f"The other controller's {over.label} session is in its own config.")
        for controller in sorted(controllers) if families else ():
            yield Session(format_address(address), format_address(controller), over, families)


def _second_addresses(
    links: list[LinkConfig], interfaces: Mapping[str, str], hosts: list[Address], notes: list[str]
) -> Iterator[SecondAddress]:
    ranges = [each for link in links for each in (*link.subnets.values(), *link.pools.values())]
    for link in links:
        for family, pool in link.pools.items():
            address, subnet = second_address(pool)
            others = (each for each in ranges if each != pool)
            if any(covers(subnet, each) or covers(each, subnet) for each in others) or any(
                contains(subnet, host) for host in hosts
            ):
                notes.append(
                    f"The router's interface for {link.name} needs a subnet round "
                    f"{format_prefix(pool)}, and part of {format_prefix(subnet)} is in other use. "
                    "Move the pool, or route it to that interface."
                )
            else:
                text, length = format_address(address), prefix_length(subnet)
                yield SecondAddress(link.name, interfaces.get(link.name), family, text, length)
