"""The kinds of value that a config holds, each with its own check."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from supercharger.model import addresses

Place: TypeAlias = tuple[str | int, ...]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def quote(value: object) -> str:
    """A wrong value, for an error. A table in the wrong place may have a password inside."""
    if isinstance(value, dict):
        return "a table"
    return f"[{', '.join(map(quote, value))}]" if isinstance(value, list) else repr(value)


def from_text(parse: Callable[[str], object], example: str) -> BeforeValidator:
    def validate(value: object) -> object:
        if not isinstance(value, str):
            raise ValueError(f'{quote(value)} must be text in quotes, such as "{example}"')
        return parse(value.strip())

    return BeforeValidator(validate)


def beside_config(name: str, info: ValidationInfo) -> Path:
    """A relative path starts in the config's folder, which the validation context names."""
    return Path((info.context or {}).get("folder", ""), name)


def _host(text: str) -> addresses.Address:
    address = addresses.parse_address(text)
    if addresses.is_ipv6(address):
        raise ValueError(f"{text} is an IPv6 address; only IPv4 is supported")
    return address


def _any_host(text: str) -> addresses.Address:
    address = addresses.parse_address(text)
    if addresses.is_link_local(address):
        raise ValueError(f"{text} is link-local; give the host's global or unique local address")
    return address


def _host6(text: str) -> addresses.Address:
    if not addresses.is_ipv6(address := _any_host(text)):
        raise ValueError(f"{text} is not an IPv6 address")
    return address


def _network6(text: str) -> addresses.Prefix:
    if addresses.prefix_family(prefix := addresses.parse_prefix(text)) is not addresses.Family.IPV6:
        raise ValueError(f"{text} is not an IPv6 prefix")
    return prefix


def _unicast_mac(text: str) -> addresses.Mac:
    mac = addresses.parse_mac(text)
    if addresses.is_multicast_mac(mac) or mac == 0:
        raise ValueError(f"{text} is not a unicast MAC address")
    return mac


def _asn(asn: int) -> int:
    if not 0 < asn < 0xFFFF_FFFF:
        raise ValueError(f"{asn} is not an AS number: they run from 1 to 4294967294")
    if asn in (23456, 65535):
        raise ValueError(f"AS {asn} is reserved")
    return asn


def _name(name: str) -> str:
    # Joiners are part of how some scripts, and emoji, are written.
    visible = name.replace("\u200c", "").replace("\u200d", "")
    if not visible.strip() or len(name) > 64 or not visible.isprintable():
        raise ValueError(f"{name!r} is not a name: use 1 to 64 printable characters")
    return name


def _endpoint(text: str) -> str:
    if text.startswith("unix:/"):
        return text
    host, _, port = text.rpartition(":")
    if not host or " " in host or not (port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"{text!r} is not a host and port such as 127.0.0.1:9559")
    return text


Host = Annotated[addresses.Address, from_text(_host, "192.0.2.1")]
AnyHost = Annotated[addresses.Address, from_text(_any_host, "192.0.2.1")]
AnyNetwork = Annotated[addresses.Prefix, from_text(addresses.parse_prefix, "192.0.2.0/24")]
Host6 = Annotated[addresses.Address, from_text(_host6, "2001:db8::1")]
Network6 = Annotated[addresses.Prefix, from_text(_network6, "2001:db8::/64")]
UnicastMac = Annotated[addresses.Mac, from_text(_unicast_mac, "00:00:5e:00:53:01")]
Endpoint = Annotated[str, from_text(_endpoint, "127.0.0.1:9559")]
Asn = Annotated[int, AfterValidator(_asn)]
Name = Annotated[str, AfterValidator(_name)]
SwitchPort = Annotated[int, Field(ge=0, le=510)]
TcpPort = Annotated[int, Field(ge=1, le=65535)]
Seconds = Annotated[float, Field(ge=0)]
HoldTime = Annotated[int, Field(ge=3, le=65535)]
