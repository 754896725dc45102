"""An exchange's config, which has participants for routers and peers. See docs/exchange.md."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from supercharger.config import acl, checks
from supercharger.config.checks import Problem, off_segment, repeats
from supercharger.config.echo import Echo
from supercharger.config.families import Sessions
from supercharger.config.policy import NeighbourPolicy
from supercharger.config.schema import Bfd, Config, NeighbourConfig, Peer, Router
from supercharger.config.security import Access
from supercharger.config.values import (
    AnyHost,
    Asn,
    HoldTime,
    Name,
    Place,
    Seconds,
    Section,
    SwitchPort,
    TcpPort,
    UnicastMac,
)
from supercharger.model.addresses import Family, family_of, format_address, format_mac
from supercharger.model.five_tuple import port_blocks

MAX_PORTS = 509
"""A switch has 511, less the CPU's and the controller's."""

MAX_POLICIES = 1000
"""For each participant and direction."""


BLACKHOLE_MAC = 0x00005E0053FF
"""What the switch answers for `blackhole_next_hops`. No tag is like it, and no port may be."""


class Exchange(Section):
    tag_form: Literal["auto", "mac", "index"] = "auto"
    superset_bits: Annotated[int, Field(ge=0, le=8)] = 2
    mask_bits: Annotated[int, Field(ge=1, le=40)] = 12
    share_tags: bool | Literal["auto"] = "auto"
    action_communities: bool = True
    blackhole_next_hops: list[AnyHost] = Field(default=[])

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.share_tags is True and self.tag_form == "mac":
            raise ValueError('share_tags = true takes tag_form = "index"')
        return self


class Policy(acl.Match):
    cookie: Annotated[int, Field(ge=0)] | None = None

    @property
    def entries(self) -> int:
        return len(port_blocks(self.src_port)) * len(port_blocks(self.dst_port))

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.rule.has_ports and self.protocol not in (None, acl.TCP, acl.UDP):
            raise ValueError("only tcp and udp have ports")
        return self


class Outbound(Policy):
    to: Name
    yield_to_reroutes: bool = True


class Inbound(Policy):
    to_port: SwitchPort


class Port(Sessions):
    """One of a participant's routers. Nothing about it is learned, since ARP can be forged."""

    mac: UnicastMac
    port: SwitchPort


class ParticipantConfig(Access, NeighbourPolicy):
    name: Name
    asn: Asn
    ports: Annotated[list[Port], Field(min_length=1)]
    announce_to: list[Name] | None = None
    outbound: list[Outbound] = Field(default=[])
    inbound: list[Inbound] = Field(default=[])
    speaker: Literal["builtin", "exabgp"] = "builtin"
    local_role: Literal["rs"] | None = None
    bfd: Bfd | None = None
    echo: Echo | None = None
    bgp_port: TcpPort = 179
    hold_time_s: HoldTime = 90
    max_prefixes: Annotated[int, Field(ge=1)] = 2_000_000
    max_virtual_next_hops: Annotated[int, Field(ge=0)] = 512
    arp_timeout_s: Seconds = 14_400

    @field_validator("outbound", "inbound", mode="before")
    @classmethod
    def _few_enough(cls, policies: object) -> object:
        if isinstance(policies, list) and len(policies) > MAX_POLICIES:
            raise ValueError(over(len(policies), "policies", MAX_POLICIES, "a participant"))
        return policies

    @property
    def sessions(self) -> list[Peer]:
        """Each port has a BGP session of its own."""
        shared = {key: value for key, value in self if key in Peer.model_fields}
        return [
            Peer.model_construct(None, **shared | dict(port) | {"name": self.port_name(port)})
            for port in self.ports
        ]

    @property
    def families(self) -> set[Family]:
        return {family for port in self.ports for family in port.addresses}

    @property
    def outlasts_s(self) -> float:
        """How long its routers may hold the routes of a controller that has stopped."""
        return self.hold_time_s + self.graceful_restart_s

    def port_name(self, port: Port) -> str:
        return self.name if len(self.ports) == 1 else f"{self.name}:{port.port}"


class ExchangeConfig(Config):
    role = "exchange"
    client = "participant"
    learns_stations = False

    routers: list[Router] = Field(alias="router", default=[])
    peers: list[Peer] = Field(alias="peer", default=[])
    exchange: Exchange = Exchange()
    participants: list[ParticipantConfig] = Field(alias="participant", min_length=2)

    @field_validator("routers", "peers", "next_hops", mode="before")
    @classmethod
    def _not_here(cls, value: object) -> object:
        raise ValueError("a config with [[participant]] sections cannot have this one")

    @field_validator("participants", mode="before")
    @classmethod
    def _few_enough(cls, sections: object) -> object:
        if isinstance(sections, list):
            lists = (section.get("ports") for section in sections if isinstance(section, dict))
            ports = sum(len(ports) for ports in lists if isinstance(ports, list))
            if ports > MAX_PORTS:
                raise ValueError(over(ports, "participants' ports", MAX_PORTS, "an exchange"))
        return sections

    @cached_property
    def neighbours(self) -> list[NeighbourConfig]:
        return [peer for participant in self.participants for peer in participant.sessions]

    def neighbour_ports(self) -> Iterator[tuple[Place, int | None]]:
        for index, participant in enumerate(self.participants):
            yield from ((("participant", index, "ports"), port.port) for port in participant.ports)

    def echoes(self) -> Iterator[tuple[Place, Echo]]:
        sections = enumerate(self.participants)
        return ((("participant", i, "echo"), each.echo) for i, each in sections if each.echo)

    def tag_limits(self) -> dict[str, int]:
        return {each.name: each.max_virtual_next_hops for each in self.participants}

    def counts(self) -> dict[str, int]:
        policies = sum(len(each.outbound) + len(each.inbound) for each in self.participants)
        return {"participants": len(self.participants), "policies": policies}


def over(count: int, things: str, limit: int, holder: str) -> str:
    return f"{count} {things} are {count - limit} more than the {limit} that {holder} can have"


def with_cookie(document: Mapping[str, Any], problem: Problem) -> Problem:
    """A problem inside a policy names its cookie, by which its author knows it."""
    place, why = problem
    match place:
        case "participant", int(section), "outbound" | "inbound" as direction, int(index), *_:
            policy = document["participant"][section][direction][index]
            if isinstance(policy, dict) and type(policy.get("cookie")) is int:
                return place, f"cookie {policy['cookie']}: {why}"
    return problem


def problems(config: ExchangeConfig) -> Iterator[Problem]:
    yield from checks.problems(config)
    sections = [(("participant", i), section) for i, section in enumerate(config.participants)]
    ports: list[tuple[Place, Port]] = [
        ((*place, "ports", i), port)
        for place, section in sections
        for i, port in enumerate(section.ports)
    ]
    addresses = [each for at, port in ports for each in checks.addresses_of(at, port)]
    for at, port in ports:
        yield from checks.families_of(config, at, port, needs_addresses=True)
    sinks = [*enumerate(config.exchange.blackhole_next_hops)]
    addresses += [(("exchange", "blackhole_next_hops", i), address) for i, address in sinks]
    yield from repeats(
        (("exchange", "blackhole_next_hops", i), f"the one for {family_of(address).label}")
        for i, address in sinks
    )
    yield from off_segment(config, addresses)
    addresses[:0] = checks.addresses_of(("controller",), config.controller)
    yield from repeats((place, format_address(address)) for place, address in addresses)
    yield from repeats(((*place, "mac"), format_mac(port.mac)) for place, port in ports)
    yield from repeats(((*place, "port"), f"port {port.port}") for place, port in ports)
    for place, port in ports:
        if sinks and port.mac == BLACKHOLE_MAC:
            yield (*place, "mac"), "that is the MAC of exchange.blackhole_next_hops."
        if port.port == config.switches[0].link_port:
            yield (*place, "port"), f"port {port.port} is the link between the switches."
        if config.standby and port.address == config.standby.partner:
            yield (*place, "address"), f"{format_address(port.address)} is already standby.partner."
    yield from repeats(
        ((*place, "name"), repr(name))
        for place, section in sections
        for name in {section.name, *map(section.port_name, section.ports)}
    )
    names = {section.name for section in config.participants}
    for place, section in sections:
        yield from (((*place, *at), why) for at, why in _references(section, names))
        for direction, policies in ("outbound", section.outbound), ("inbound", section.inbound):
            for index, each in enumerate(policies):
                for key, why in each.without_pool(config.families):
                    yield (*place, direction, index, key), why
            yield from repeats(
                ((*place, direction, index, "cookie"), str(policy.cookie))
                for index, policy in enumerate(policies)
                if policy.cookie is not None
            )


def _references(section: ParticipantConfig, names: set[str]) -> Iterator[Problem]:
    for name in section.announce_to or ():
        if name not in names:
            yield ("announce_to",), f"no participant is named {name!r}."
    for index, outbound in enumerate(section.outbound):
        if outbound.to not in names:
            yield ("outbound", index, "to"), f"no participant is named {outbound.to!r}."
        elif outbound.to == section.name:
            yield ("outbound", index, "to"), "a participant cannot send to itself."
    own = [port.port for port in section.ports]
    for index, inbound in enumerate(section.inbound):
        if inbound.to_port not in own:
            why = f"{section.name} has no port {inbound.to_port}. It has {str(own)[1:-1]}."
            yield ("inbound", index, "to_port"), why
