"""The prompt's `trace`: makes the frame that the router would send, and has it followed."""

import json
import subprocess
import sys

from supercharger.errors import InputError, RunError
from supercharger.model.addresses import Address, format_address, parse_address, parse_mac
from supercharger_lab.addresses import ROUTER, Station
from supercharger_lab.beside.network import LINKS
from supercharger_lab.infra import switches
from supercharger_lab.infra.network import Network, run
from supercharger_lab.prompt import frames

_USAGE = "Write `trace ADDRESS [UDP_PORT]`, or `trace arp ADDRESS`."
_PORT = "9"
_SENDERS = {ROUTER.interface: ROUTER} | {link.interface: link.router for link in LINKS.values()}


def trace(network: Network, *arguments: str) -> None:
    settings = [word for word in arguments if "=" in word]
    match [word for word in arguments if "=" not in word]:
        case ["arp", text]:
            sender, _ = _route(network, _address(text))
            frame = frames.question(sender, _address(text))
        case [text]:
            sender, frame = _routed(network, _address(text), _PORT)
        case [text, port]:
            sender, frame = _routed(network, _address(text), port)
        case _:
            raise InputError(_USAGE)
    shape = network.shape
    name = next((each for each in shape.switches if switches.listens(shape.grpc(each))), None)
    if name is None:
        raise RunError("No switch is running.")
    if shape.two_switches:
        print(f"In {name}:")
    sys.stdout.flush()
    # gRPC does not survive a fork, and a lab forks.
    program = [sys.executable, "-m", "supercharger_lab.prompt.replica"]
    subprocess.run([*program, shape.grpc(name), str(sender.port), frame.hex(), *settings])


def _address(text: str) -> Address:
    try:
        return parse_address(text)
    except ValueError:
        raise InputError(f"{text!r} is not an address. {_USAGE}") from None


def _route(network: Network, address: Address) -> tuple[Station, dict[str, str]]:
    """The router's end of its link to the switch, and its route."""
    text = format_address(address)
    try:
        (route,) = json.loads(run(network.node(ROUTER), f"ip -json route get {text}"))
    except RunError:
        raise InputError(f"The router has no route to {text}, so it sends nothing.") from None
    if route["dev"] not in _SENDERS:
        raise InputError(f"The router reaches {text} by {route['dev']}, and not by the switch.")
    return _SENDERS[route["dev"]], route


def _routed(network: Network, address: Address, port: str) -> tuple[Station, bytes]:
    if not (port.isdecimal() and int(port) < 1 << 16):
        raise InputError(f"{port!r} is not a port. {_USAGE}")
    sender, route = _route(network, address)
    hop = route.get("gateway", route["dst"])
    known = run(network.node(ROUTER), f"ip -json neighbour show {hop} dev {route['dev']}")
    for neighbour in json.loads(known):
        if "lladdr" in neighbour:
            print(f"The router sends it to the next hop {hop}.")
            mac = parse_mac(neighbour["lladdr"])
            return sender, frames.datagram(sender, mac, address, int(port))
    print(f"The router has no MAC for the next hop {hop}, so it first asks for one.")
    return sender, frames.question(sender, parse_address(hop))
