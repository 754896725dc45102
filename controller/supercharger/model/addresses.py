"""Addresses and prefixes, as plain integers.

A million of them cost little, and the garbage collector never looks at them. Each carries its
family in a bit above the address.
"""

import enum
import socket
import zlib
from collections.abc import Iterable, Iterator
from typing import TypeAlias

Address: TypeAlias = int
"""An IPv4 address as it is, or an IPv6 address with `IPV6` set."""

Prefix: TypeAlias = int
"""`address << 8 | length` with no host bits, so a prefix sorts before those that it covers."""

Mac: TypeAlias = int

IPV6 = 1 << 128
BROADCAST: Mac = 0xFFFF_FFFF_FFFF
NETMASKS = tuple(0xFFFF_FFFF << (32 - length) & 0xFFFF_FFFF for length in range(33))


class Family(enum.StrEnum):
    """All that differs between IPv4 and IPv6 addresses."""

    IPV4 = "ipv4"
    IPV6 = "ipv6"

    def __init__(self, name: str) -> None:
        six = name == "ipv6"
        self.label = "IPv6" if six else "IPv4"
        self.bits = bits = 128 if six else 32
        self.size = bits // 8
        self.resolver = "ND" if six else "ARP"
        self.afi = 2 if six else 1
        self.ether_type = 0x86DD if six else 0x0800
        self.socket_family = socket.AF_INET6 if six else socket.AF_INET
        self.mark = IPV6 if six else 0
        """What its addresses have above their bits."""
        self.default_route: Prefix = self.mark << 8
        self.masks = tuple((1 << bits) - (1 << bits - length) for length in range(bits + 1))
        """By prefix length, without the mark."""


FIRST_IPV6_PREFIX: Prefix = IPV6 << 8
LENGTH_AND_FAMILY = FIRST_IPV6_PREFIX | 0xFF
"""A mask that leaves the first prefix of the same length and family."""

_V4, _V6 = Family.IPV4, Family.IPV6


def is_ipv6(address: Address) -> bool:
    return address >= IPV6


def family_of(address: Address) -> Family:
    return _V6 if address >= IPV6 else _V4


def prefix_family(prefix: Prefix) -> Family:
    return _V6 if prefix >= FIRST_IPV6_PREFIX else _V4


def of_family(prefixes: Iterable[Prefix], family: Family) -> list[Prefix]:
    if family is _V6:
        return [prefix for prefix in prefixes if prefix >= FIRST_IPV6_PREFIX]
    return [prefix for prefix in prefixes if prefix < FIRST_IPV6_PREFIX]


def bits_of(address: Address) -> int:
    """As a packet or a table has it: without the mark of its family."""
    return address & IPV6 - 1


def pack_address(address: Address) -> bytes:
    return (address ^ IPV6).to_bytes(16) if address >= IPV6 else address.to_bytes(4)


def unpack_address(data: bytes) -> Address:
    if len(data) not in (4, 16):
        raise ValueError(f"an address of {len(data)} bytes")
    return int.from_bytes(data) | (IPV6 if len(data) == 16 else 0)


def is_link_local(address: Address) -> bool:
    """In fe80::/10."""
    return address >> 118 == 0x7FA


LINK_LOCAL_PREFIX: Prefix = (IPV6 | 0xFE80 << 112) << 8 | 10


def link_local_of(mac: Mac) -> Address:
    """The address that a host makes of its MAC (RFC 4291, appendix A)."""
    return LINK_LOCAL_PREFIX >> 8 | (mac >> 24 ^ 0x02_0000) << 40 | 0xFFFE << 24 | mac & 0xFF_FFFF


_STAND_INS = {_V4: 0xF << 28, _V6: IPV6 | 0x0100 << 112}
"""240.0.0.0/4 and 100::/100, which no host can have."""


def stand_in(address: Address) -> Address:
    """What names a host in the other family, if it has no address there. It is never sent."""
    return _STAND_INS[_V4 if is_ipv6(address) else _V6] | zlib.crc32(pack_address(address)) >> 4


def is_stand_in(address: Address) -> bool:
    return address >> 28 << 28 == _STAND_INS[family_of(address)]


def parse_address(text: str) -> Address:
    try:
        if ":" in text:
            return IPV6 | int.from_bytes(socket.inet_pton(socket.AF_INET6, text))
        return int.from_bytes(socket.inet_pton(socket.AF_INET, text))
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is not an IP address") from None


def format_address(address: Address) -> str:
    if is_ipv6(address):
        return socket.inet_ntop(socket.AF_INET6, (address ^ IPV6).to_bytes(16))
    return socket.inet_ntoa(address.to_bytes(4))


def _host_bits(address: Address, length: int) -> int:
    return (128 if is_ipv6(address) else 32) - length


def make_prefix(address: Address, length: int) -> Prefix:
    """The prefix of that length around `address`: host bits are masked."""
    host_bits = _host_bits(address, length)
    if length < 0 or host_bits < 0:
        raise ValueError(f"/{length} is not a prefix length for {format_address(address)}")
    return address >> host_bits << host_bits << 8 | length


def host_prefix(address: Address) -> Prefix:
    return address << 8 | family_of(address).bits


def value_and_mask(prefix: Prefix) -> tuple[int, int]:
    """For a ternary field of its family's width."""
    return bits_of(prefix >> 8), prefix_family(prefix).masks[prefix & 0xFF]


def parse_prefix(text: str) -> Prefix:
    address, _, length = text.partition("/")
    if not (length.isascii() and length.isdigit()):
        raise ValueError(f"{text!r} is not a prefix such as 192.0.2.0/24")
    return make_prefix(parse_address(address), int(length))


def format_prefix(prefix: Prefix) -> str:
    return f"{format_address(prefix >> 8)}/{prefix & 0xFF}"


def first_address(prefix: Prefix) -> Address:
    return prefix >> 8


def last_address(prefix: Prefix) -> Address:
    return prefix >> 8 | (1 << _host_bits(prefix >> 8, prefix & 0xFF)) - 1


def prefix_length(prefix: Prefix) -> int:
    return prefix & 0xFF


def contains(prefix: Prefix, address: Address) -> bool:
    return prefix >> 8 <= address <= last_address(prefix)


def covers(outer: Prefix, inner: Prefix) -> bool:
    """A prefix covers itself too."""
    return outer <= inner and inner >> 8 <= last_address(outer)


def parse_mac(text: str) -> Mac:
    """Read 02:00:5e:00:53:01, 02-00-5E-00-53-01 or 0200.5e00.5301."""
    digits = text.translate(str.maketrans("", "", ":-."))
    if len(digits) != 12 or digits.strip("0123456789abcdefABCDEF"):
        raise ValueError(f"{text!r} is not a MAC address such as 00:00:5e:00:53:01")
    return int(digits, 16)


def format_mac(mac: Mac) -> str:
    return mac.to_bytes(6).hex(":")


def is_multicast_mac(mac: Mac) -> bool:
    return bool(mac >> 40 & 1)


def around(prefix: Prefix) -> Iterator[Prefix]:
    """The prefix and every shorter one that covers it, longest first."""
    address, family = prefix >> 8, prefix_family(prefix)
    for length in range(prefix & 0xFF, -1, -1):
        yield (address & family.masks[length] | family.mark) << 8 | length


def end_of(prefix: Prefix) -> int:
    """What a prefix covers sorts after it and before this."""
    return last_address(prefix) + 1 << 8
