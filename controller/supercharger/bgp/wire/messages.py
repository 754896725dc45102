"""BGP's framing and all but UPDATE (RFC 4271, 2918, 4724, 4760, 5492, 6793, 7911, 9234)."""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple, get_args

from supercharger.model.addresses import Family
from supercharger.model.events import Cease, Loss
from supercharger.model.routes import BgpRole

OPEN, UPDATE, NOTIFICATION, KEEPALIVE, ROUTE_REFRESH = range(1, 6)
HEADER_ERROR, OPEN_ERROR, UPDATE_ERROR, HOLD_TIMER_EXPIRED, FSM_ERROR, CEASE = range(1, 7)

MARKER = b"\xff" * 16
HEADER_SIZE = 19
MAX_SIZE = 4096
AS_TRANS = 23456
IPV4, IPV6 = b"\x00\x01\x01", b"\x00\x02\x01"
"""The AFI and the SAFI of unicast."""
UNICAST = {Family.IPV4: IPV4, Family.IPV6: IPV6}
FAMILIES = {code: family for family, code in UNICAST.items()}

_HEADER = struct.Struct("!16sHB")
_OPEN = struct.Struct("!BHHIB")
_SIZES = {
    OPEN: range(29, MAX_SIZE + 1),
    UPDATE: range(23, MAX_SIZE + 1),
    NOTIFICATION: range(21, MAX_SIZE + 1),
    KEEPALIVE: range(19, 20),
    ROUTE_REFRESH: range(23, MAX_SIZE + 1),
}
_CAPABILITIES = 2
_MULTIPROTOCOL, _REFRESH, _GRACEFUL_RESTART, _FOUR_BYTE_AS, _ADD_PATH = 1, 2, 64, 65, 69
_EXTENDED_NEXT_HOP, _IPV4_VIA_IPV6 = 5, b"\x00\x01\x00\x01\x00\x02"
_RECEIVE, _SEND = 1, 2
_ROLE, _ROLE_MISMATCH = 9, 11
_ROLES: tuple[BgpRole, ...] = get_args(BgpRole)
_OPPOSITES = {0: 3, 1: 2, 2: 1, 3: 0, 4: 4}
_RESTARTING, _RESTART_TIME, _FORWARDING = 0x8000, 0x0FFF, 0x80

_ERRORS = {
    (1, 0): "bad message header",
    (1, 1): "connection not synchronised",
    (1, 2): "bad message length",
    (1, 3): "bad message type",
    (2, 0): "bad OPEN",
    (2, 1): "unsupported version",
    (2, 2): "wrong AS number",
    (2, 3): "bad BGP identifier",
    (2, 4): "unsupported optional parameter",
    (2, 5): "authentication failure",
    (2, 6): "unacceptable hold time",
    (2, 7): "unsupported capability",
    (2, 8): "role mismatch, by an early draft's number",
    (2, 11): "role mismatch",
    (3, 0): "bad UPDATE",
    (3, 1): "malformed attribute list",
    (3, 2): "unrecognised well-known attribute",
    (3, 3): "missing well-known attribute",
    (3, 4): "bad attribute flags",
    (3, 5): "bad attribute length",
    (3, 6): "invalid ORIGIN",
    (3, 7): "AS routing loop",
    (3, 8): "invalid NEXT_HOP",
    (3, 9): "bad optional attribute",
    (3, 10): "invalid network field",
    (3, 11): "malformed AS_PATH",
    (4, 0): "hold timer expired",
    (5, 0): "unexpected message",
    (5, 1): "unexpected message in OpenSent",
    (5, 2): "unexpected message in OpenConfirm",
    (5, 3): "unexpected message in Established",
    (6, 0): "cease",
    (6, 1): "too many prefixes",
    (6, 2): "administrative shutdown",
    (6, 3): "neighbour removed from the config",
    (6, 4): "administrative reset",
    (6, 5): "connection rejected",
    (6, 6): "config changed",
    (6, 7): "connection collision",
    (6, 8): "out of resources",
    (6, 9): "hard reset",
    (6, 10): "BFD down",
    (7, 0): "bad ROUTE-REFRESH",
    (7, 1): "bad ROUTE-REFRESH length",
    (8, 0): "send hold timer expired",
}

KINDS = dict(enumerate(("open", "update", "notification", "keepalive", "route_refresh"), OPEN))
CAN_REFRESH = "route refresh"
_CAPABILITY_NAMES = {
    _MULTIPROTOCOL: "multiprotocol",
    _REFRESH: CAN_REFRESH,
    3: "outbound route filtering",
    _EXTENDED_NEXT_HOP: "extended next hop",
    6: "extended message",
    _ROLE: "role",
    _GRACEFUL_RESTART: "graceful restart",
    _FOUR_BYTE_AS: "four-byte AS",
    67: "dynamic capability",
    _ADD_PATH: "ADD-PATH",
    70: "enhanced route refresh",
    71: "long-lived graceful restart",
    73: "host name",
    128: "route refresh (Cisco)",
}


def frame(kind: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(MARKER, HEADER_SIZE + len(body), kind) + body


def family_in(value: bytes) -> Family | None:
    """As the multiprotocol capability and ROUTE-REFRESH write it: the third byte is reserved."""
    return FAMILIES.get(value[:2] + value[3:4])


def route_refresh(family: Family) -> bytes:
    return frame(ROUTE_REFRESH, family.afi.to_bytes(2) + b"\0\1")


def capabilities_in(body: bytes) -> list[str]:
    """The names of those in an OPEN that `Open.decode` has taken."""
    codes = {code for code, _ in _capabilities(body[_OPEN.size - 1 :])}
    return [_CAPABILITY_NAMES.get(code, f"capability {code}") for code in sorted(codes)]


def _multiprotocol(families: Iterable[Family]) -> bytes:
    return b"".join(_field(_MULTIPROTOCOL, each.afi.to_bytes(2) + b"\0\1") for each in families)


class Notification(NamedTuple):
    code: int
    subcode: int = 0
    data: bytes = b""

    @classmethod
    def decode(cls, body: bytes) -> "Notification":
        return cls(body[0], body[1], body[2:])

    def encode(self) -> bytes:
        return frame(NOTIFICATION, bytes(self[:2]) + self.data[: MAX_SIZE - HEADER_SIZE - 2])

    @property
    def loss(self) -> Loss:
        return Loss.SILENT if self.code == HOLD_TIMER_EXPIRED else Loss.CLOSED

    def __str__(self) -> str:
        name = _ERRORS.get((self.code, self.subcode)) or _ERRORS.get((self.code, 0), "unknown")
        text = f"NOTIFICATION {self.code}/{self.subcode} ({name})"
        if self.code == CEASE and self.subcode in (Cease.SHUTDOWN, Cease.RESET) and self.data[1:]:
            # The operator's own words (RFC 9003), quoted so that they cannot forge a log line.
            text += f": {self.data[1 : 1 + self.data[0]].decode(errors='replace')!r}"
        elif self[:2] == (CEASE, Cease.HARD_RESET) and self.data[1:] and self.data[:2] != b"\6\x09":
            text += f" for {Notification.decode(self.data)}"  # RFC 8538, section 3.1
        return text


class ProtocolError(Exception):
    """The neighbour broke a rule that ends the session."""

    def __init__(self, cause: str, code: int, subcode: int = 0, data: bytes = b"") -> None:
        super().__init__(cause)
        self.notification = Notification(code, subcode, data)


def read_header(data: bytes, at: int = 0) -> tuple[int, int]:
    """The type and the whole size of the message that starts at `at`."""
    marker, size, kind = _HEADER.unpack_from(data, at)
    if marker != MARKER:
        raise ProtocolError("the marker is not all ones", HEADER_ERROR, 1)
    if size not in _SIZES.get(kind, range(HEADER_SIZE, MAX_SIZE + 1)):
        raise ProtocolError(f"{size} bytes of type {kind}", HEADER_ERROR, 2, size.to_bytes(2))
    if kind not in _SIZES:
        raise ProtocolError(f"a message of type {kind}", HEADER_ERROR, 3, bytes([kind]))
    return kind, size


class Restart(NamedTuple):
    """The graceful restart capability, as far as it is about one family."""

    time_s: int = 0
    restarting: bool = False
    forwarding: bool = False

    @classmethod
    def decode(cls, value: bytes, family: bytes) -> "Restart":
        """A helper, as FRR is by default, states a time and no family. That time means nothing."""
        header = int.from_bytes(value[:2])
        for at in range(2, len(value), 4):
            if value.startswith(family, at):
                forwarding = bool(value[at + 3] & _FORWARDING)
                return cls(header & _RESTART_TIME, bool(header & _RESTARTING), forwarding)
        return cls()


class AddPath(NamedTuple):
    """The ADD-PATH capability: the families in which it takes, and sends, path identifiers."""

    receives: frozenset[bytes] = frozenset()
    sends: frozenset[bytes] = frozenset()

    def encode(self) -> bytes:
        return b"".join(
            family + bytes([_RECEIVE * (family in self.receives) | _SEND * (family in self.sends)])
            for family in sorted(self.receives | self.sends)
        )

    @classmethod
    def decode(cls, value: bytes) -> "AddPath":
        """A malformed one counts as absent (RFC 7911, section 4)."""
        if len(value) % 4 or any(mode > _RECEIVE | _SEND for mode in value[3::4]):
            return cls()
        modes = [(value[at : at + 3], value[at + 3]) for at in range(0, len(value), 4)]
        return cls(
            frozenset(family for family, mode in modes if mode & _RECEIVE),
            frozenset(family for family, mode in modes if mode & _SEND),
        )


class Open(NamedTuple):
    asn: int
    hold_time_s: int
    router_id: int
    four_byte_as: bool = True
    families: tuple[Family, ...] = (Family.IPV4,)
    restart: Restart = Restart()
    sends_end_of_rib: bool = True
    """It has the graceful restart capability, for whatever families. Ours always does."""
    add_path: AddPath = AddPath()
    restart6: Restart = Restart()
    extended_next_hop: bool = False
    """It takes IPv4 routes with IPv6 next hops."""
    roles: bytes = b""
    """The code of its role, if it states one. Two that differ are a fault."""

    def with_role(self, role: BgpRole | None) -> "Open":
        return self._replace(roles=bytes([_ROLES.index(role)])) if role else self

    def check_role(self, ours: "Open", strict: bool) -> None:
        """RFC 9234, section 4.2."""
        if not ours.roles or not (self.roles or strict):
            return
        wanted = _OPPOSITES[ours.roles[0]]
        if set(self.roles) != {wanted}:
            stated = [_ROLES[code] if code < len(_ROLES) else str(code) for code in self.roles[:3]]
            cause = (
                f"its role is {' and '.join(stated) or 'not stated'}, and must be {_ROLES[wanted]}"
            )
            raise ProtocolError(cause, OPEN_ERROR, _ROLE_MISMATCH)

    def restart_of(self, family: Family) -> Restart:
        return self.restart if family is Family.IPV4 else self.restart6

    def _restarts(self) -> bytes:
        """With no family it keeps no route, but still makes neighbours send End-of-RIB."""
        header, listed = 0, b""
        for family in self.families:
            time_s, restarting, forwarding = self.restart_of(family)
            if time_s:
                header = restarting * _RESTARTING | min(time_s, _RESTART_TIME)
                listed += UNICAST[family] + bytes([forwarding * _FORWARDING])
        return header.to_bytes(2) + listed

    def encode(self) -> bytes:
        capabilities = _multiprotocol(self.families)
        if self.extended_next_hop:
            capabilities += _field(_EXTENDED_NEXT_HOP, _IPV4_VIA_IPV6)
        capabilities += _field(_REFRESH, b"")
        if self.sends_end_of_rib:
            capabilities += _field(_GRACEFUL_RESTART, self._restarts())
        if self.four_byte_as:
            capabilities += _field(_FOUR_BYTE_AS, self.asn.to_bytes(4))
        if any(self.add_path):
            capabilities += _field(_ADD_PATH, self.add_path.encode())
        capabilities += b"".join(_field(_ROLE, bytes([code])) for code in self.roles)
        parameters = _field(_CAPABILITIES, capabilities)
        short_asn = self.asn if self.asn <= 0xFFFF else AS_TRANS
        fixed = _OPEN.pack(4, short_asn, self.hold_time_s, self.router_id, len(parameters))
        return frame(OPEN, fixed + parameters)

    @classmethod
    def decode(cls, body: bytes) -> "Open":
        version, asn, hold_time_s, router_id, _ = _OPEN.unpack_from(body)
        if version != 4:
            raise ProtocolError(f"BGP version {version}", OPEN_ERROR, 1, b"\x00\x04")
        if hold_time_s in (1, 2):
            raise ProtocolError(f"a hold time of {hold_time_s} s", OPEN_ERROR, 6)
        if router_id == 0:
            raise ProtocolError("its identifier is 0.0.0.0", OPEN_ERROR, 3)
        four_byte_as, restart, extended = False, b"", False
        offered = []
        paths = roles = b""
        for code, value in _capabilities(body[_OPEN.size - 1 :]):
            if code in (_MULTIPROTOCOL, _FOUR_BYTE_AS) and len(value) != 4:
                raise ProtocolError(f"capability {code} has {len(value)} bytes", OPEN_ERROR)
            if code == _FOUR_BYTE_AS:
                asn, four_byte_as = int.from_bytes(value), True
            elif code == _MULTIPROTOCOL:
                offered.append(family_in(value))
            elif code == _EXTENDED_NEXT_HOP:
                extended |= _IPV4_VIA_IPV6 in (value[at : at + 6] for at in range(0, len(value), 6))
            elif code == _GRACEFUL_RESTART and len(value) % 4 == 2:
                # A malformed one counts as absent: a session is worth more than its restart.
                restart = value
            elif code == _ADD_PATH:
                paths += value  # Some routers send one for each family.
            elif code == _ROLE:
                roles += value if len(value) == 1 else b"\xff"
        return cls(
            asn,
            hold_time_s,
            router_id,
            four_byte_as,
            tuple(family for family in Family if family in (offered or [Family.IPV4])),
            Restart.decode(restart, IPV4),
            bool(restart),
            AddPath.decode(paths),
            Restart.decode(restart, IPV6),
            extended,
            roles,
        )

    def check(self, ours: "Open", expected_asn: int) -> None:
        """Refuse a neighbour's OPEN that is well formed but does not fit the session."""
        if self.asn != expected_asn:
            raise ProtocolError(f"it is AS {self.asn}, not AS {expected_asn}", OPEN_ERROR, 2)
        if self.asn == ours.asn and self.router_id == ours.router_id:
            raise ProtocolError("it has our own identifier", OPEN_ERROR, 3)
        if not set(self.families) & set(ours.families):
            cause = f"it does not offer {' or '.join(f.label for f in ours.families)} unicast"
            raise ProtocolError(cause, OPEN_ERROR, 7, _multiprotocol(ours.families))


def _field(code: int, value: bytes) -> bytes:
    return bytes([code, len(value)]) + value


def _fields(data: bytes, length_size: int = 1) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        start = at + 1 + length_size
        end = start + int.from_bytes(data[at + 1 : start])
        if end > len(data):
            raise ProtocolError("an optional parameter is cut short", OPEN_ERROR)
        yield data[at], data[start:end]
        at = end


def _capabilities(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Read the optional parameters, from their length on, in either form (RFC 9072)."""
    if data[0] and data[1:2] == b"\xff":
        size, parameters, length_size = int.from_bytes(data[2:4]), data[4:], 2
    else:
        size, parameters, length_size = data[0], data[1:], 1
    if size != len(parameters):
        raise ProtocolError("the optional parameters have the wrong length", OPEN_ERROR)
    for kind, value in _fields(parameters, length_size):
        if kind != _CAPABILITIES:
            raise ProtocolError(f"optional parameter {kind}", OPEN_ERROR, 4)
        yield from _fields(value)
