"""`supercharger explain`."""

from typing import Annotated

import typer

from supercharger.cli.answers import POLICY_KEYS, RULE_KEYS
from supercharger.cli.options import SOCKET, AsJson, RouterName, Socket
from supercharger.cli.output import print_facts, print_json, print_table, say
from supercharger.cli.sockets import question
from supercharger.control import Answer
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
    answer = question(socket, "explain", address=address, router=router, flow=flow)
    print_json(answer) if as_json else _print(answer, bool(flow))


def _print(answer: Answer, has_flow: bool) -> None:
    if answer.get("acl"):
        print_table([answer["acl"]], *RULE_KEYS)
        print()
    elif has_flow:
        print("No ACL rule matches, so the packet is permitted.\n")
    if cache := answer.get("cache"):
        entry = cache["entry"]["prefix"] if cache["entry"] else "none yet"
        miss = f"a miss, for cache_miss ({cache['cache_miss'] or 'no entry'})"
        way = "a hit" if cache["hit"] else miss
        say(f"The router's entry: {entry}. The packet is {way}.")
    if answer.get("rejected"):
        columns = "prefix", "peer", "next_hop", "as_path", "rule", "lost"
        print_table(answer["rejected"], *columns, title="Rejected routes")
        print()
    if answer["prefix"] is None:
        route = "an accepted route" if answer.get("rejected") else "a route"
        return print(f"No peer has {route} to {answer['address']}.")
    print_facts({key: answer[key] for key in ("prefix", "next_hop", "tag", "exit") if answer[key]})
    if reroute := answer.get("reroute"):
        say(
            f"A reroute is in force: the link {reroute['link']} is taken to have failed, on the "
            f"word of {', '.join(reroute['peers'])}. Its traffic is sent to {reroute['next_hop']}."
        )
    if rules := answer.get("acl_exceptions"):
        title = "ACL rules that take some of its packets (--src and --protocol name one)"
        print_table(rules, *RULE_KEYS, title=title)
    keys = "peer", "next_hop", "local_pref", "as_path", "origin", "med", "lost"
    print_table(answer["routes"], *keys, title="Routes, the best first")
    if answer.get("policies"):
        print_table(answer["policies"], *POLICY_KEYS, title="Policies that it meets")
    if answer["fields"]:
        print_table(answer["fields"], "field", "bits", "value", "means", title="The tag")
    if answer.get("tables"):
        rows = [_step(row) for row in answer["tables"]]
        print_table(rows, "table", "entry", "action", "in_switch", title="Tables that it meets")
    if answer["failures"]:
        print_table(answer["failures"], "failure", "exit", "seen_by", title="Protected against")
    elif answer["exit"] != "dropped: acl_denied":
        print("\nNot protected: after a failure, traffic waits for the router.")
        if why := answer.get("unprotected"):
            say(f"The router has no copy of this route: {why}.")


def _step(row: Answer) -> Answer:
    unconfirmed = None if row["in_switch"] == "held" else row["in_switch"]
    return row | {"entry": row["entry"] or "no match", "in_switch": unconfirmed}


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
    from supercharger.config.acl import TCP, UDP, parse_protocol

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
