"""Addresses and prefixes, as plain integers.

A million of them cost little, and the garbage collector never looks at them. Each carries its
family in a bit above the address.
"""

import socket
from collections.abc import Iterator
from typing import TypeAlias

Address: TypeAlias = int
"""An IPv4 address as it is, or an IPv6 address with `IPV6` set."""

Prefix: TypeAlias = int
"""`address << 8 | length` with no host bits, so a prefix sorts before those that it covers."""

Mac: TypeAlias = int

IPV6 = 1 << 128
BROADCAST: Mac = 0xFFFF_FFFF_FFFF
NETMASKS = tuple(0xFFFF_FFFF << (32 - length) & 0xFFFF_FFFF for length in range(33))


def is_ipv6(address: Address) -> bool:
    return address >= IPV6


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
    address = prefix >> 8
    for length in range(prefix & 0xFF, -1, -1):
        yield (address & NETMASKS[length]) << 8 | length


def end_of(prefix: Prefix) -> int:
    """What a prefix covers sorts after it and before this."""
    return last_address(prefix) + 1 << 8
