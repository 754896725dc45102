"""The config's sections and their defaults. docs/config.md describes each key."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from supercharger import DEFAULT_CONTROL_SOCKET
from supercharger.config.acl import AclSection
from supercharger.config.cache import CacheConfig, MissSwitchConfig
from supercharger.config.echo import Echo
from supercharger.config.families import Addresses, Sessions
from supercharger.config.monitoring import MetricsConfig, Recording
from supercharger.config.policy import NeighbourPolicy, PolicyConfig, RpkiConfig
from supercharger.config.security import Access, Tls
from supercharger.config.standby import Standby
from supercharger.config.swift import SwiftConfig
from supercharger.config.tofino import Tofino
from supercharger.config.values import (
    AnyHost,
    AnyNetwork,
    Asn,
    Endpoint,
    HoldTime,
    Host,
    Name,
    Network6,
    Place,
    Seconds,
    Section,
    SwitchPort,
    TcpPort,
    UnicastMac,
    quote,
)
from supercharger.model.addresses import (
    Family,
    Prefix,
    is_ipv6,
    is_stand_in,
    parse_prefix,
    prefix_family,
)


class Controller(Addresses):
    asn: Asn
    router_id: Host | None = None
    subnet: AnyNetwork
    virtual_next_hops: AnyNetwork
    subnet6: Network6 | None = None
    virtual_next_hops6: Network6 | None = None
    backup_group_size: Annotated[int, Field(ge=1)] = 2
    bgp_port: TcpPort = 179
    control_socket: Annotated[str, Field(min_length=1)] = DEFAULT_CONTROL_SOCKET

    @model_validator(mode="after")
    def _has_an_identifier(self) -> Self:
        if self.router_id == 0 or (self.router_id is None and is_ipv6(self.address)):
            raise ValueError('BGP needs a router_id that is not zero, such as "192.0.2.1"')
        return self

    @property
    def identifier(self) -> int:
        """In BGP, and in P4Runtime's election id."""
        return self.router_id or self.address

    @property
    def subnets(self) -> dict[Family, Prefix]:
        return _by_family(self.subnet, self.subnet6)

    @property
    def pools(self) -> dict[Family, Prefix]:
        """A family is on if it has one."""
        return _by_family(self.virtual_next_hops, self.virtual_next_hops6)


def _by_family(*prefixes: Prefix | None) -> dict[Family, Prefix]:
    return {prefix_family(prefix): prefix for prefix in prefixes if prefix is not None}


class Timers(Section):
    tag_grace_s: Seconds = 600
    hold_down_s: Seconds = 10
    max_hold_down_s: Seconds = 600
    silence_s: Seconds = 10
    recovery_s: Seconds = 120
    end_of_rib_s: Seconds = 360
    load_hold_s: Seconds = 30
    arp_probe_ms: Annotated[int, Field(ge=10)] = 500
    arp_probe_multiplier: Annotated[int, Field(ge=2)] = 3
    link_probe_ms: Annotated[int, Field(ge=5)] = 20
    audit_s: Annotated[float, Field(ge=1)] = 60

    def next_hold_down_s(self, last_s: float, since_failure_s: float) -> float:
        """It doubles for as long as the failures follow each other closely."""
        flapping = since_failure_s < self.max_hold_down_s + last_s
        return max(self.hold_down_s, min(2 * last_s, self.max_hold_down_s) if flapping else 0)


class TagsConfig(Section):
    group_bits: Annotated[int, Field(ge=1, le=16)] = 10


class LinkStates(Section):
    gnmi: Endpoint | None = None
    interfaces: Annotated[dict[str, SwitchPort], Field(min_length=1)]


class Switch(Section):
    grpc: Endpoint
    target: Literal["bmv2", "tofino"] = "bmv2"
    tofino: Tofino = Tofino()
    device_id: Annotated[int, Field(ge=0, lt=1 << 64)] = 0
    ports: Annotated[list[SwitchPort], Field(min_length=1)] = Field(default=list(range(1, 33)))
    replace_pipeline: bool = False
    link_port: SwitchPort | None = None
    link_state: LinkStates | None = None
    tls: Tls | None = None
    queues: Annotated[int, Field(ge=1, le=8)] | None = None

    @property
    def top_queue(self) -> int:
        return (self.queues or (8 if self.target == "tofino" else 1)) - 1


class Bfd(Section):
    interval_ms: Annotated[int, Field(ge=1, le=60_000)] = 30
    multiplier: Annotated[int, Field(ge=1, le=255)] = 3


class Pin(Section):
    """Where an address is. What is left out is learned from ARP."""

    address: AnyHost
    mac: UnicastMac | None = None
    port: SwitchPort | None = None


class NeighbourConfig(Sessions, Pin, Access):
    name: Name
    speaker: Literal["builtin", "exabgp", "own-exabgp"]
    bfd: Bfd | None = None
    bgp_port: TcpPort = 179
    hold_time_s: HoldTime = 90

    @property
    def channels(self) -> list[Self]:
        """A copy for each family, with the `address` that names it there.

        The engine treats each as a neighbour of its own, since BGP keeps the families apart.
        """
        if self.address6 is None and not self.session_over:
            return [self]
        alone = {"address6": None, "session_over": None}
        addresses = self.channel_addresses.values()
        return [self.model_copy(update={"address": each, **alone}) for each in addresses]


class Router(NeighbourConfig):
    speaker: Literal["builtin", "exabgp"] = "builtin"
    port: SwitchPort
    peers: list[Name] | None = None
    arp_timeout_s: Seconds = 14_400
    max_virtual_next_hops: Annotated[int, Field(ge=0)] = 512
    fib_size: Annotated[int, Field(ge=1)] | None = None
    fib_size6: Annotated[int, Field(ge=1)] | None = None
    local_prefixes: list[AnyNetwork] = Field(default=[])
    miss_switch: MissSwitchConfig | None = None

    @property
    def fib_sizes(self) -> dict[Family, int]:
        """For each family with a cache. On a router with IPv6 alone, either key is IPv6's."""
        first = next(iter(self.channel_addresses))
        sizes = (first, self.fib_size), (Family.IPV6, self.fib_size6)
        return {family: size for family, size in sizes if size}

    @property
    def channels(self) -> list[Self]:
        """Each has its own family's size as `fib_size`."""
        sizes = self.fib_sizes
        return [
            each.model_copy(update={"fib_size": sizes.get(family), "fib_size6": None})
            if sizes
            else each
            for family, each in zip(self.channel_addresses, super().channels, strict=True)
        ]


class Peer(NeighbourConfig, NeighbourPolicy):
    speaker: Literal["builtin", "exabgp", "own-exabgp"] = "exabgp"
    asn: Asn
    local_pref: Annotated[int, Field(ge=0, lt=1 << 32)] | None = None
    max_prefixes: Annotated[int, Field(ge=1)] = 2_000_000
    echo: Echo | None = None
    export: Literal["own", "all", "none"] | list[int] = "own"

    @field_validator("export", mode="before")
    @classmethod
    def _export(cls, value: object) -> object:
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return [parse_prefix(item.strip()) for item in value]
        if value not in ("own", "all", "none"):
            raise ValueError(f'{quote(value)} must be "own", "all", "none" or a list of prefixes')
        return value

    @model_validator(mode="after")
    def _guards_need_our_socket(self) -> Self:
        if self.speaker == "own-exabgp" and (self.reveal_password() or self.ttl_security):
            raise ValueError(
                'with speaker = "own-exabgp", the password and TTL security go in ExaBGP\'s config'
            )
        return self


class Config(Section):
    role: ClassVar[str] = "router"
    client: ClassVar[str] = "router"
    """The section, and the word, for those whose routes get tags."""
    learns_stations: ClassVar[bool] = True

    controller: Controller
    timers: Timers = Timers()
    tags: TagsConfig = TagsConfig()
    swift: SwiftConfig = SwiftConfig()
    policy: PolicyConfig = PolicyConfig()
    rpki: RpkiConfig | None = None
    standby: Standby | None = None
    cache: CacheConfig = CacheConfig()
    switches: list[Switch] = Field(alias="switch", min_length=1, max_length=2)
    routers: list[Router] = Field(alias="router", min_length=1)
    peers: list[Peer] = Field(alias="peer", min_length=1)
    next_hops: list[Pin] = Field(alias="next_hop", default=[])
    acl: list[AclSection] = Field(default=[])
    metrics: MetricsConfig = MetricsConfig()
    recording: Recording | None = None

    @property
    def neighbours(self) -> list[NeighbourConfig]:
        return [*self.routers, *self.peers]

    @property
    def identifiers(self) -> list[int]:
        """The BGP identifiers of this controller and its partner."""
        partners = [self.standby.partner_identifier] if self.standby else []
        return [self.controller.identifier, *partners]

    @property
    def families(self) -> list[Family]:
        return list(self.controller.pools)

    @property
    def named_peers(self) -> dict[str, list[int]]:
        """Those that the ACL can forward to, each with one or both of its addresses."""
        return {peer.name: [peer.address] for peer in self.peers}

    @property
    def hosts(self) -> list[Pin]:
        """One for each address of a neighbour or a pinned next hop."""
        channels = (channel for each in self.neighbours for channel in each.channels)
        return [*(each for each in channels if not is_stand_in(each.address)), *self.next_hops]

    @property
    def pins(self) -> list[tuple[Place, Pin]]:
        sections = ("router", self.routers), ("peer", self.peers), ("next_hop", self.next_hops)
        return [((key, i), pin) for key, pins in sections for i, pin in enumerate(pins)]

    def neighbour_ports(self) -> Iterator[tuple[Place, int | None]]:
        return (((*place, "port"), pin.port) for place, pin in self.pins)

    @property
    def subnets(self) -> list[Prefix]:
        """Those of the stations that the switch joins."""
        return list(self.controller.subnets.values())

    def echoes(self) -> Iterator[tuple[Place, Echo]]:
        sections = enumerate(self.peers)
        return ((("peer", i, "echo"), each.echo) for i, each in sections if each.echo)

    def tag_limits(self) -> dict[str, int]:
        return {router.name: router.max_virtual_next_hops for router in self.routers}

    def counts(self) -> dict[str, int]:
        return {"routers": len(self.routers), "peers": len(self.peers)}
