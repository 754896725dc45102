"""`supercharger explain`."""

from typing import Annotated

import typer

from supercharger.cli import acl
from supercharger.cli.output import AsJson, print_facts, print_json, print_table
from supercharger.cli.policies import print_policies
from supercharger.cli.show import SOCKET, RouterName, Socket
from supercharger.control import ask
from supercharger.errors import InputError
from supercharger.model.addresses import is_ipv6, parse_address


def explain(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="A packet's destination.")],
    src: acl.Source = None,
    protocol: acl.Protocol = None,
    src_port: acl.SourcePort = None,
    dst_port: acl.TargetPort = None,
    fragment: acl.Fragment = False,
    router: RouterName = None,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Where a packet goes and why, now and after each failure that it is protected against."""
    try:
        if is_ipv6(parse_address(address)):
            raise ValueError(f"{address} is an IPv6 address; IPv6 routes are not handled")
    except ValueError as error:
        raise InputError(f"ADDRESS: {error}") from None
    flow = acl.flow(src, protocol, src_port, dst_port, fragment)
    answer = ask(socket, "explain", address=address, router=router, flow=flow)
    if as_json:
        return print_json(answer)
    if flow:
        acl.print_rule(answer["acl"])
    if cache := answer.get("cache"):
        entry = cache["entry"]["prefix"] if cache["entry"] else "none yet"
        way = (
            "a hit"
            if cache["hit"]
            else f"a miss, for cache_miss ({cache['cache_miss'] or 'no entry'})"
        )
        print(f"The router's entry: {entry}. The packet is {way}.")
    if answer["prefix"] is None:
        return print(f"No peer has a route to {address}.")
    print_facts({key: answer[key] for key in ("prefix", "next_hop", "tag", "exit") if answer[key]})
    keys = "peer", "next_hop", "local_pref", "as_path", "origin", "med", "lost"
    print_table(answer["routes"], *keys, title="Routes, the best first")
    if answer.get("policies"):
        print_policies(answer["policies"], "Policies that it meets")
    if answer["fields"]:
        print_table(answer["fields"], "field", "bits", "value", "means", title="The tag")
    if answer["failures"]:
        print_table(answer["failures"], "failure", "exit", title="Protected against")
    elif answer["exit"] != "dropped: acl_denied":
        print("\nNot protected: after a failure, traffic waits for the router.")
