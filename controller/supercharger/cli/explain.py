"""`supercharger explain`."""

from typing import Annotated

import typer

from supercharger.cli import show
from supercharger.cli.output import AsJson, print_facts, print_table
from supercharger.cli.show import SOCKET, RouterName, Socket, answer_to_print
from supercharger.config.acl import TCP, UDP, parse_protocol
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address

Source = Annotated[
    str | None, typer.Option("--src", help="The source address, to name the packet's ACL rule.")
]
Protocol = Annotated[str | None, typer.Option("--protocol", help="tcp, udp, icmp, or a number.")]
SourcePort = Annotated[int | None, typer.Option("--src-port", min=0, max=65535)]
TargetPort = Annotated[int | None, typer.Option("--dst-port", min=0, max=65535)]
Fragment = Annotated[bool, typer.Option("--fragment", help="A fragment other than the first.")]


def explain(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="A packet's destination.")],
    src: Source = None,
    protocol: Protocol = None,
    src_port: SourcePort = None,
    dst_port: TargetPort = None,
    fragment: Fragment = False,
    router: RouterName = None,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Where a packet goes and why, now and after each failure that it is protected against."""
    _address("ADDRESS", address)
    flow = flow_of(src, protocol, src_port, dst_port, fragment)
    answer = answer_to_print(socket, as_json, "explain", address=address, router=router, flow=flow)
    if flow and answer["acl"]:
        print_table([answer["acl"]], *show.RULE_KEYS)
        print()
    elif flow:
        print("No ACL rule matches, so the packet is permitted.\n")
    if cache := answer.get("cache"):
        entry = cache["entry"]["prefix"] if cache["entry"] else "none yet"
        miss = f"a miss, for cache_miss ({cache['cache_miss'] or 'no entry'})"
        way = "a hit" if cache["hit"] else miss
        print(f"The router's entry: {entry}. The packet is {way}.")
    if answer.get("rejected"):
        columns = "prefix", "peer", "next_hop", "as_path", "rule", "lost"
        print_table(answer["rejected"], *columns, title="Rejected routes")
        print()
    if answer["prefix"] is None:
        route = "an accepted route" if answer.get("rejected") else "a route"
        return print(f"No peer has {route} to {answer['address']}.")
    print_facts({key: answer[key] for key in ("prefix", "next_hop", "tag", "exit") if answer[key]})
    keys = "peer", "next_hop", "local_pref", "as_path", "origin", "med", "lost"
    print_table(answer["routes"], *keys, title="Routes, the best first")
    if answer.get("policies"):
        print_table(answer["policies"], *show.POLICY_KEYS, title="Policies that it meets")
    if answer["fields"]:
        print_table(answer["fields"], "field", "bits", "value", "means", title="The tag")
    if answer["failures"]:
        print_table(answer["failures"], "failure", "exit", "seen_by", title="Protected against")
    elif answer["exit"] != "dropped: acl_denied":
        print("\nNot protected: after a failure, traffic waits for the router.")
        if why := answer.get("unprotected"):
            print(f"The router has no copy of this route: {why}.")


def _address(option: str, text: str) -> int:
    try:
        return parse_address(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def flow_of(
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
    address = _address("--src", src)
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
