"""Turns iSDX's own files into a config."""

import ipaddress
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import tomli_w

from supercharger import config
from supercharger.errors import InputError
from supercharger.textfile import check_nesting, read_text

GLOBAL, POLICIES = "sdx_global.cfg", "sdx_policies.cfg"

_LARGEST_FILE = 16 << 20
_SMALLEST_SUBNET = 24
_PORT_FIELDS = {
    "tcp_src": (6, "src_port"),
    "tcp_dst": (6, "dst_port"),
    "udp_src": (17, "src_port"),
    "udp_dst": (17, "dst_port"),
}
_ADDRESS_FIELDS = {"ipv4_src": "src", "ipv4_dst": "dst"}
_KINDS: dict[type, str] = {
    dict: "an object",
    list: "a list",
    int: "a whole number",
    str: "text in quotes",
    bool: "true or false",
}


_T = TypeVar("_T")


class Imported(NamedTuple):
    text: str
    ignored: list[str]
    assumed: list[str]
    """What iSDX's files do not say, or say in a way that cannot be kept."""


class _Object:
    """A JSON object that knows where it is, and which of its keys have been read."""

    def __init__(self, value: object, place: str) -> None:
        if not isinstance(value, dict):
            raise InputError(f"{place} must be an object, not {_quote(value)}")
        self.place = place
        self.values: dict[str, Any] = value
        self._read: dict[str, list[_Object]] = {}

    def get(self, key: str, kind: type[_T], default: _T | None = None) -> _T:
        self._read.setdefault(key, [])
        value = self.values.get(key, default)
        if key not in self.values and default is None:
            raise InputError(f"{self.place} {key} is missing")
        if kind is int and isinstance(value, str) and value.strip().isdecimal():
            value = int(value[:40])
        if type(value) is not kind:
            raise InputError(f"{self.place} {key} must be {_KINDS[kind]}, not {_quote(value)}")
        return value

    def child(self, key: str) -> "_Object":
        child = _Object(self.get(key, dict), f"{self.place} {key}:")
        self._read[key] = [child]
        return child

    def children(self, key: str) -> list["_Object"]:
        values = enumerate(self.get(key, list, []), 1)
        self._read[key] = [_Object(value, f"{self.place} {key}[{i}]:") for i, value in values]
        return self._read[key]

    def unread(self) -> Iterator[str]:
        for key in self.values:
            if key not in self._read:
                yield f"{self.place} {key}"
            for child in self._read.get(key, ()):
                yield from child.unread()


def _quote(value: object) -> str:
    return _KINDS[type(value)] if isinstance(value, dict | list) else json.dumps(value)


def _number(text: str) -> float:
    number = float(text)
    return int(number) if number.is_integer() else number


def _load(path: Path) -> _Object:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if key in seen:
                raise InputError(f"{path}: the key {key!r} comes twice in one object")
            seen[key] = value
        return seen

    text = read_text(path, _LARGEST_FILE)
    check_nesting(text, path)
    try:
        document = json.loads(text, object_pairs_hook=once, parse_float=_number)
        return _Object(document, f"{path}:")
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None


def convert(folder: Path, asn: int) -> Imported:
    """`folder` holds all the files, or has iSDX's `config` and `policies` inside or beside it."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if not (folder / GLOBAL).exists() and (folder / "config" / GLOBAL).exists():
        folder /= "config"
    settings, index = _load(folder / GLOBAL), _load(folder / POLICIES)
    listed = settings.child("Participants")
    names = sorted(listed.values, key=lambda name: (len(name), name))
    participants = {name: _participant(name, listed) for name in names}
    files = [settings, index]
    for name in index.values:
        if name not in participants:
            raise InputError(f"{index.place} {GLOBAL} has no participant {name!r}")
        files.append(_load(_policy_file(folder, index.get(name, str), index.place)))
    ignored = []
    for name, file in zip(index.values, files[2:], strict=True):
        for direction in "outbound", "inbound":
            policies = [
                _policy(policy, file.place, direction, name, participants)
                for policy in file.children(direction)
            ]
            flag = f"{direction.title()} Rules"
            if policies and listed.values[name].get(flag) is False:
                ignored.append(f"{file.place} {direction}, since {flag!r} is false")
            elif policies:
                participants[name][direction] = policies
    server = settings.child("Route Server")
    controller, assumed = _controller(settings, server, participants)
    assumed += _keep_mutual(participants)
    ports = {port["port"] for each in participants.values() for port in each["ports"]}
    switch = {"grpc": "127.0.0.1:9559", "ports": sorted({server.get("Port", int), *ports})}
    assumed.append(f"the route server is AS {asn}, and the switch is at {switch['grpc']}")
    sections = {"switch": [switch], "participant": [*participants.values()]}
    text = tomli_w.dumps({"controller": {"asn": asn} | controller, **sections})
    config.parse(text, f"the config made from {folder}")
    return Imported(text, [key for file in files for key in file.unread()] + ignored, assumed)


def _participant(name: str, listed: _Object) -> dict[str, Any]:
    source = listed.child(name)
    peers = [str(peer) for peer in source.get("Peers", list)]
    for peer in peers:
        if peer not in listed.values:
            raise InputError(f"{source.place} Peers: there is no participant {peer!r}")
    for flag in "Inbound Rules", "Outbound Rules":
        source.get(flag, bool, True)
    ports = [
        {"address": port.get("IP", str), "mac": port.get("MAC", str), "port": port.get("Id", int)}
        for port in source.children("Ports")
    ]
    return {"name": name, "asn": source.get("ASN", int), "announce_to": peers, "ports": ports}


def _keep_mutual(participants: dict[str, dict[str, Any]]) -> list[str]:
    """iSDX takes `Peers` for both whom a participant announces to and whom it hears."""
    listed = {name: set(each["announce_to"]) for name, each in participants.items()}
    notes = []
    for name, each in participants.items():
        notes += [
            f"participant {name} announces nothing to {peer}, which does not list it in Peers: "
            "iSDX passes routes only where both list each other"
            for peer in each["announce_to"]
            if name not in listed[peer]
        ]
        each["announce_to"] = [peer for peer in each["announce_to"] if name in listed[peer]]
    return notes


def _policy_file(folder: Path, name: str, place: str) -> Path:
    """iSDX calls these JSON files .py, and people rename them."""
    if Path(name).name != name or not name.isprintable() or name in ("", ".."):
        raise InputError(f"{place} {name!r} must be a file's name, without a folder")
    names = name, Path(name).with_suffix(".json").name
    folders = folder, folder / "policies", folder.absolute().parent / "policies"
    paths = [within / each for within in folders for each in names]
    return next((path for path in paths if path.is_file()), paths[0])


def _policy(
    source: _Object, file: str, direction: str, owner: str, participants: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    cookie = source.get("cookie", int, 0)
    # iSDX takes a missing cookie for 0, however often. Ours name one policy each.
    named = {"cookie": cookie} if "cookie" in source.values else {}
    if named:
        source.place = f"{file} {direction} cookie {cookie}:"
    match, action = source.child("match"), source.child("action")
    policy: dict[str, Any] = named | _match(match)
    for key in action.values.keys() - {"fwd"}:
        raise InputError(f"{action.place} unknown action {key!r}. There is only fwd.")
    target = action.get("fwd", int)
    if direction == "inbound":
        ports = participants[owner]["ports"]
        if not 0 <= target < len(ports):
            raise InputError(
                f"{action.place} participant {owner} has no port {target}. "
                f"It has {len(ports)}, counted from 0."
            )
        return policy | {"to_port": ports[target]["port"]}
    if str(target) not in participants or str(target) == owner:
        raise InputError(f"{action.place} there is no other participant {target}")
    return policy | {"to": str(target)}


def _match(match: _Object) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    protocols = set()
    for key in match.values:
        if key in _PORT_FIELDS:
            protocol, field = _PORT_FIELDS[key]
            protocols.add(protocol)
            fields[field] = match.get(key, int)
            if not 0 <= fields[field] <= 0xFFFF:
                raise InputError(f"{match.place} {key}: {fields[field]} is not a port")
        elif key in _ADDRESS_FIELDS:
            value = match.values[key]
            # Ryu also takes an address and its mask as a pair.
            text = "/".join(map(str, match.get(key, list))) if type(value) is list else None
            fields[_ADDRESS_FIELDS[key]] = str(_network(text or match.get(key, str), match, key))
        elif key == "ip_proto":
            protocols.add(protocol := match.get(key, int))
            if not 0 <= protocol <= 0xFF:
                raise InputError(f"{match.place} {key}: {protocol} is not a protocol")
        elif key != "eth_type" or match.get(key, int) != 0x0800:
            known = ", ".join([*_PORT_FIELDS, *_ADDRESS_FIELDS, "ip_proto", "eth_type 2048"])
            raise InputError(f"{match.place} unknown field {key!r}. There are: {known}.")
    if len(protocols) > 1:
        raise InputError(f"{match.place} its fields are of different protocols")
    if protocols:
        (protocol,) = protocols
        fields = {"protocol": {6: "tcp", 17: "udp"}.get(protocol, protocol), **fields}
    return fields


def _network(text: str, source: _Object, key: str) -> ipaddress.IPv4Network:
    try:
        return ipaddress.IPv4Network(text.strip(), strict=False)
    except ValueError:
        raise InputError(f"{source.place} {key}: {text!r} is not an IPv4 address") from None


def _controller(
    settings: _Object, server: _Object, participants: dict[str, dict[str, Any]]
) -> tuple[dict[str, str], list[str]]:
    pool = _network(settings.get("VNHs", str), settings, "VNHs")
    address = _network(server.get("IP", str), server, "IP")
    hosts = [port["address"] for each in participants.values() for port in each["ports"]]
    real = [address, *(_network(host, settings, "Participants: IP") for host in hosts)]
    subnet = pool.supernet(new_prefix=min(pool.prefixlen, _SMALLEST_SUBNET))
    while not all(host.subnet_of(subnet) for host in real):
        subnet = subnet.supernet()
    assumed = [f"the subnet is {subnet}, the smallest that holds every address"]
    if any(host.subnet_of(pool) for host in real):
        given = pool
        while pool.prefixlen < 32 and any(host.subnet_of(pool) for host in real):
            pool = min(pool.subnets(), key=lambda half: sum(h.subnet_of(half) for h in real))
        assumed.append(f"the virtual next hops are {pool}, since {given} holds real addresses")
    keys = {"address": address.network_address, "subnet": subnet, "virtual_next_hops": pool}
    return {key: str(value) for key, value in keys.items()}, assumed
