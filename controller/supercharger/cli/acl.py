"""`supercharger show acl`, and the options by which `explain` takes a five-tuple."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from supercharger.cli.output import AsJson, print_json, print_table
from supercharger.cli.show import SOCKET, Socket
from supercharger.config.acl import TCP, UDP, parse_protocol
from supercharger.control import ask
from supercharger.errors import InputError
from supercharger.model.addresses import is_ipv6, parse_address

Source = Annotated[
    str | None, typer.Option("--src", help="The source address, to name the packet's ACL rule.")
]
Protocol = Annotated[str | None, typer.Option("--protocol", help="tcp, udp, icmp, or a number.")]
SourcePort = Annotated[int | None, typer.Option("--src-port", min=0, max=65535)]
TargetPort = Annotated[int | None, typer.Option("--dst-port", min=0, max=65535)]
Fragment = Annotated[bool, typer.Option("--fragment", help="A fragment other than the first.")]

_KEYS = "rule", "match", "action", "peer", "peer_in_use", "bits_a_second", "entries", "packets"


def acl(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """The ACL's rules, and how many packets each has matched."""
    answer = ask(socket, "acl")
    if as_json:
        return print_json(answer)
    if answer["rules"]:
        print_table(answer["rules"], *_KEYS)
    print(f"{len(answer['rules']) or 'No'} rules. The configured list: {answer['state']}.")


def flow(
    src: str | None,
    protocol: str | None,
    src_port: int | None,
    dst_port: int | None,
    fragment: bool,
) -> dict[str, int] | None:
    """The rest of a five-tuple, for the request. None if no part of it was given."""
    ports = [port for port in (src_port, dst_port) if port is not None]
    if src is None and protocol is None and not ports and not fragment:
        return None
    if src is None or protocol is None:
        raise InputError("to name a packet's ACL rule, give both --src and --protocol")
    try:
        if is_ipv6(address := parse_address(src)):
            raise ValueError(f"{src} is an IPv6 address; the ACL sees only IPv4")
    except ValueError as error:
        raise InputError(f"--src: {error}") from None
    try:
        number = parse_protocol(protocol)
    except ValueError as error:
        raise InputError(f"--protocol: {error}") from None
    has_ports = number in (TCP, UDP) and not fragment
    if has_ports and len(ports) < 2:
        raise InputError(f"--protocol {protocol} needs both --src-port and --dst-port")
    if ports and not has_ports:
        raise InputError("only tcp and udp have ports, and only in a datagram's first fragment")
    return {
        "src": address,
        "src_port": src_port or 0,
        "dst_port": dst_port or 0,
        "protocol": number,
        "fragment": fragment,
    }


def print_rule(rule: Mapping[str, Any] | None) -> None:
    if rule is None:
        print("No ACL rule matches, so the packet is permitted.")
    else:
        print_table([rule], *_KEYS)
    print()
