"""The JSON that ExaBGP 4.2 and 5 write, turned back into BGP messages for our own codec."""

import json
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from supercharger.bgp.wire import messages
from supercharger.bgp.wire.attributes import pack_attribute
from supercharger.bgp.wire.messages import OPEN, UPDATE, Notification, Open, Restart
from supercharger.bgp.wire.paths import encode_path
from supercharger.bgp.wire.updates import ENDS_OF_RIB
from supercharger.model.addresses import (
    Address,
    Family,
    is_link_local,
    pack_address,
    parse_address,
    parse_prefix,
    unpack_address,
)
from supercharger.model.events import Loss
from supercharger.model.routes import ORIGINS

_FAMILIES = {"ipv4 unicast": messages.IPV4, "ipv6 unicast": messages.IPV6}
_PREFIXES_PER_UPDATE = 100
_ENDING = '"} \r\n'


class Line(NamedTuple):
    neighbour: Address
    asn: int
    time: float
    version: int
    state: str = ""
    """Such as "up", "down" or "IDLE", if the line tells of a change."""
    reason: str = ""
    messages: tuple[tuple[int, bytes], ...] = ()
    """The type and the body of each. Unless they are `raw`, AS numbers have four bytes."""
    raw: bool = False


def parse(text: str) -> Line | None:
    """None for a line that is sound, but no news from a neighbour. Raises ValueError otherwise."""
    # ExaBGP 4.2 does not escape this, though it may quote the neighbour's own words.
    head, down, reason = text.partition('"state": "down", "reason": ')
    try:
        top = json.loads(f"{head}{down}{json.dumps(reason.strip(_ENDING))}}}}}" if down else text)
        kind, about = top["type"], top.get("neighbor")
        if kind in ("negotiated", "signal", "operational") or top.get("notification"):
            return None
        if about.get("direction") == "send":
            return None
        peer, asn = parse_address(about["address"]["peer"]), int(about["asn"]["peer"])
        line = Line(peer, asn, float(top["time"]), int(top["exabgp"].partition(".")[0]))
        if not 0 <= line.time < 1e12 or asn >> 32:
            raise ValueError("its time or its AS is out of range")
        if kind in ("state", "fsm"):
            return line._replace(state=about["state"], reason=str(about.get("reason", "")))
        packet = top if "header" in top else about.get("message", {})
        if "header" in packet:
            found = _bytes(packet["header"])[18], _bytes(packet.get("body", ""))
            # ExaBGP shows a header that it refuses too, and then ends the session.
            whole = _bytes(packet["header"]) == messages.frame(*found)[: messages.HEADER_SIZE]
            return line._replace(messages=(found,) * whole, raw=True)
        return line._replace(messages=tuple(_rebuild(kind, about)))
    except json.JSONDecodeError:
        raise ValueError("cut short, or not what ExaBGP writes with `encoder json`") from None
    except KeyError as error:
        raise ValueError(f"it has no {error}") from None
    except (TypeError, AttributeError, IndexError, OverflowError, RecursionError, struct.error):
        raise ValueError("a field is not as ExaBGP 4.2 or 5 writes it") from None


def explain(reason: str) -> tuple[str, Loss]:
    """What the `reason` of a "down" line says about the neighbour."""
    if found := re.search(r"notification (sent|received) \((\d{1,3}),(\d{1,3})\)", reason):
        notification = Notification(int(found[2]), int(found[3]))
        return f"{found[1]} {notification}", notification.loss
    if "closing connection" in reason:
        return "the neighbour closed the connection", Loss.DROPPED
    return f"ExaBGP gave up the session: {reason[:200]!r}", Loss.LOCAL


def open_body(
    asn: int,
    router_id: Address,
    families: Sequence[Family] = tuple(Family),
    restarts: Mapping[Family, Restart] | None = None,
    extended_next_hop: bool = True,
) -> bytes:
    """An OPEN with as much as ExaBGP tells of one that it does not show raw.

    What it does not tell is taken to agree with ours, and an address can stand for the identifier.
    """
    theirs = Open(
        asn,
        0,
        router_id & 0xFFFF_FFFF or 1,
        families=tuple(families),
        restart=(restarts or {}).get(Family.IPV4, Restart()),
        restart6=(restarts or {}).get(Family.IPV6, Restart()),
        sends_end_of_rib=restarts is not None,
        extended_next_hop=extended_next_hop,
    )
    return theirs.encode()[messages.HEADER_SIZE :]


def _bytes(digits: str) -> bytes:
    return bytes.fromhex(digits.removeprefix("0x"))


def _address(text: str) -> bytes:
    return pack_address(parse_address(text))


def _rebuild(kind: str, about: Any) -> Iterator[tuple[int, bytes]]:
    if kind == "update":
        for family, message in ENDS_OF_RIB.items():
            if about["message"].get("eor") == {"afi": family, "safi": "unicast"}:
                yield UPDATE, message[messages.HEADER_SIZE :]
        if "eor" not in about["message"]:
            for block in _blocks(about["message"]["update"]):
                yield UPDATE, len(block).to_bytes(4) + block
    elif kind == "open":
        yield OPEN, _open(about["asn"]["peer"], about["open"])
    elif kind == "keepalive":
        yield messages.KEEPALIVE, b""
    elif kind not in ("notification", "refresh"):  # The first shows in "down", and it answers both.
        raise ValueError(f"its type {kind[:40]!r} is unknown")


def _open(asn: int, theirs: Any) -> bytes:
    able, restarts = theirs["capabilities"], None
    names = {f"{family}/unicast": family for family in Family}
    if graceful := able.get("64"):
        flags = graceful["address-family-flags"]
        listed = [name for name in names if name in flags]
        restarts = {names[n]: Restart(graceful["time"], False, bool(flags[n])) for n in listed}
    offered = able.get("1", {}).get("families", [])
    families = [names[name] for name in names if name in offered] or [Family.IPV4]
    return open_body(asn, parse_address(theirs["router_id"]), families, restarts, "5" in able)


def _blocks(update: Any) -> Iterator[bytes]:
    """The attributes of UPDATEs to the same effect, with all routes in multiprotocol form."""
    shared = b"".join(_attributes(update.get("attribute", {})))
    for name, family in _FAMILIES.items():
        for run in _runs(update.get("withdraw", {}).get(name, [])):
            yield pack_attribute(0x80, 15, family + run)
        announced = update.get("announce", {}).get(name, {})
        hops = {_address("0.0.0.0" if n in ("null", "no-nexthop") else n): n for n in announced}
        # Routes with a global and a link-local next hop are listed under both.
        rank = {hop: (any(hop), not is_link_local(unpack_address(hop))) for hop in hops}
        for hop, next_hop in hops.items():
            routes = announced[next_hop]
            if any(rank[h] > rank[hop] and announced[n] == routes for h, n in hops.items()):
                continue
            for run in _runs(routes):
                yield shared + pack_attribute(0x80, 14, family + bytes([len(hop), *hop, 0]) + run)


def _runs(routes: list[Any]) -> Iterator[bytes]:
    packed = []
    for route in routes:
        text = route if isinstance(route, str) else route["nlri"]  # The first with `api.compact`.
        length = parse_prefix(text) & 0xFF
        packed.append(bytes([length]) + _address(text.partition("/")[0])[: (length + 7) // 8])
    for at in range(0, len(packed), _PREFIXES_PER_UPDATE):
        yield b"".join(packed[at : at + _PREFIXES_PER_UPDATE])


def _attributes(given: dict[str, Any]) -> Iterator[bytes]:
    for name, value in given.items():
        match name.split("-0x"):
            case ["origin"]:
                yield pack_attribute(0x40, 1, bytes([ORIGINS.index(value.upper())]))
            case ["as-path"]:
                path = value
                if isinstance(value, dict):
                    parts = [
                        (value[n]["element"], value[n]["value"]) for n in sorted(value, key=int)
                    ]
                    path = [n for k, p in parts for n in ([tuple(p)] if k == "as-set" else p)]
                elif given.get("as-set"):
                    path = [*value, tuple(given["as-set"])]
                yield pack_attribute(0x40, 2, encode_path(tuple(path), 4))
            case ["med"]:
                yield pack_attribute(0x80, 4, value.to_bytes(4))
            case ["local-preference"]:
                yield pack_attribute(0x40, 5, value.to_bytes(4))
            case ["atomic-aggregate"]:
                yield pack_attribute(0x40, 6, b"")
            case ["aggregator"]:
                asn, _, speaker = value.partition(":")
                yield pack_attribute(0xC0, 7, int(asn).to_bytes(4) + _address(speaker))
            case ["community"]:
                yield pack_attribute(0xC0, 8, b"".join(struct.pack("!HH", *c) for c in value))
            case ["extended-community"]:
                yield pack_attribute(0xC0, 16, b"".join(c["value"].to_bytes(8) for c in value))
            case ["large-community"]:
                yield pack_attribute(0xC0, 32, b"".join(struct.pack("!3I", *c) for c in value))
            case ["attribute", code, flags]:
                yield pack_attribute(int(flags, 16), int(code, 16), _bytes(value))
