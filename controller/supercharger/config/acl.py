"""The config's [[acl]] sections. docs/acl.md describes each key."""

import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from supercharger.classify.classbench import RuleFile, read_rules
from supercharger.config.values import AnyNetwork, Name, Section, beside_config, from_text
from supercharger.errors import InputError
from supercharger.model.addresses import Family, prefix_family
from supercharger.model.five_tuple import ANY_PORT, Ports, Rule

TCP, UDP = 6, 17
PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": TCP, "udp": UDP, "gre": 47, "esp": 50, "ah": 51}
PROTOCOLS |= {"icmpv6": 58, "ospf": 89, "pim": 103, "vrrp": 112, "sctp": 132}

_OF_ONE_FAMILY = {1: Family.IPV4, 2: Family.IPV4, 58: Family.IPV6}
_FIELDS = "src", "dst", "protocol", "src_port", "dst_port"
_PORTS = re.compile(r"(\d{1,9})(?:\s*[-:]\s*(\d{1,9}))?", re.ASCII)
_RATE = re.compile(r"(\d{1,15}(?:\.\d+)?)\s*([kKMGT]?)(?:bit/s|bps)", re.ASCII)
_FACTORS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


def parse_protocol(value: object) -> int:
    text = str(value).strip().lower()
    if text in PROTOCOLS:
        return PROTOCOLS[text]
    if not (text.isascii() and text.isdigit() and int(text) < 256):
        raise ValueError(f"{value!r} must be a number up to 255 or one of {', '.join(PROTOCOLS)}")
    return int(text)


def parse_ports(value: object) -> Ports:
    found = _PORTS.fullmatch(str(value).strip())
    if found is None:
        raise ValueError(f'{value!r} must be a port such as 53, or a range such as "1024-65535"')
    low, high = int(found[1]), int(found[2] or found[1])
    if max(low, high) > ANY_PORT[1]:
        raise ValueError(f"{max(low, high)} is not a port: they end at 65535")
    if low > high:
        raise ValueError(f"the range {low}-{high} is reversed")
    return low, high


def _rate(text: str) -> int:
    found = _RATE.fullmatch(text)
    if found is None:
        raise ValueError(f'{text!r} is not a rate such as "10 Mbit/s" (or kbit/s, or Gbit/s)')
    rate = int(Decimal(found[1]) * _FACTORS[found[2].upper()])
    if not 10**3 <= rate <= 10**13:
        raise ValueError(f"{text} is not between 1 kbit/s and 10 Tbit/s")
    return rate


def _file(value: object, info: ValidationInfo) -> RuleFile:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{value!r} must be a file's name in quotes")
    try:
        return read_rules(beside_config(value, info))
    except InputError as error:
        raise ValueError(str(error).removesuffix(".")) from None


class Match(Section):
    """The five fields of an ACL's rule, or of an exchange's policy."""

    src: AnyNetwork = 0
    dst: AnyNetwork = 0
    protocol: Annotated[int | None, PlainValidator(parse_protocol)] = None
    src_port: Annotated[Ports, PlainValidator(parse_ports)] = ANY_PORT
    dst_port: Annotated[Ports, PlainValidator(parse_ports)] = ANY_PORT

    @property
    def rule(self) -> Rule:
        protocol = (0, 0) if self.protocol is None else (self.protocol, 0xFF)
        return Rule(self.src, self.dst, self.src_port, self.dst_port, *protocol)

    @property
    def named_families(self) -> set[Family]:
        """Those of the prefixes that it gives. So 0.0.0.0/0 says more than no prefix does."""
        return {prefix_family(getattr(self, key)) for key in {"src", "dst"} & self.model_fields_set}

    def families(self, among: Collection[Family]) -> tuple[Family, ...]:
        """Without a prefix it is for all of these, unless its protocol belongs to one."""
        if self.named_families:
            return tuple(self.named_families)
        own = _OF_ONE_FAMILY.get(self.protocol or 0)
        return (own,) if own and own in among else tuple(f for f in Family if f in among)

    @model_validator(mode="after")
    def _of_one_family(self) -> Self:
        if len(self.named_families) > 1:
            raise ValueError("src and dst must both be IPv4, or both IPv6")
        if Family.IPV6 in self.named_families and self.protocol == PROTOCOLS["icmp"]:
            raise ValueError("icmp is IPv4's; IPv6 has icmpv6")
        return self

    def without_pool(self, families: Collection[Family]) -> Iterator[tuple[str, str]]:
        """The keys that name IPv6 although it is not among the `families`, and what to say."""
        for key in ("src", "dst") if Family.IPV6 not in families else ():
            if prefix_family(getattr(self, key)) is Family.IPV6:
                yield key, "it is an IPv6 prefix, and the controller has no IPv6 pool."


class AclSection(Match):
    """One rule, or all the rules of a ClassBench file, and what to do with a match."""

    action: Literal["permit", "deny", "forward", "rate-limit"]
    name: Name | None = None
    file: Annotated[RuleFile | None, PlainValidator(_file)] = None
    peer: Name | None = None
    rate: Annotated[int, from_text(_rate, "10 Mbit/s")] | None = None
    """In bits a second."""
    burst_bytes: Annotated[int, Field(ge=1518, lt=1 << 31)] | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        given = self.model_fields_set
        for key, action in (("peer", "forward"), ("rate", "rate-limit")):
            if self.action == action and key not in given:
                raise ValueError(f'action = "{action}" needs a {key}')
        for key, action in (
            ("peer", "forward"),
            ("rate", "rate-limit"),
            ("burst_bytes", "rate-limit"),
        ):
            if key in given and self.action != action:
                raise ValueError(f'{key} goes only with action = "{action}"')
        if self.file and (fields := [key for key in _FIELDS if key in given]):
            raise ValueError(f"the rules come from the file, so leave out {', '.join(fields)}")
        if self.protocol not in (None, TCP, UDP) and given & {"src_port", "dst_port"}:
            raise ValueError("only tcp and udp have ports")
        return self


def problems(
    sections: Sequence[AclSection],
    peers: Collection[str],
    families: Collection[Family] = tuple(Family),
) -> Iterator[tuple[tuple[str | int, ...], str]]:
    for index, section in enumerate(sections):
        yield from ((("acl", index, key), why) for key, why in section.without_pool(families))
        if section.peer is not None and section.peer not in peers:
            known = ", ".join(peers)
            yield ("acl", index, "peer"), f"no peer is named {section.peer!r}. There are: {known}."
