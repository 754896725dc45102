"""The router's side of RTR (RFC 8210, and RFC 6810 for version 0), with no I/O."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from supercharger.model.addresses import (
    IPV6,
    Prefix,
    first_address,
    format_prefix,
    pack_address,
    prefix_length,
)
from supercharger.model.vrps import MAX_VRPS, Vrp, Vrps

SERIAL_NOTIFY, SERIAL_QUERY, RESET_QUERY, CACHE_RESPONSE, IPV4_PREFIX = range(5)
IPV6_PREFIX, END_OF_DATA, CACHE_RESET, ROUTER_KEY, ERROR_REPORT = range(6, 11)
CORRUPT, INTERNAL, NO_DATA, INVALID, BAD_VERSION, BAD_TYPE = range(6)
UNKNOWN_RECORD, DUPLICATE, CHANGED_VERSION = range(6, 9)

MAX_CHANGES = 2_000
"""Changes take effect in one step, so that no route meets half of them. More would hold a failover
up, and so the whole set is fetched again and built aside."""

_HEADER = struct.Struct("!BBHI")
_PREFIXES = {
    IPV4_PREFIX: (struct.Struct("!8xBBBx4sI"), 32, 0),
    IPV6_PREFIX: (struct.Struct("!8xBBBx16sI"), 128, IPV6),
}
_SIZES = {SERIAL_NOTIFY: 12, CACHE_RESPONSE: 8, IPV4_PREFIX: 20, IPV6_PREFIX: 32, CACHE_RESET: 8}
_LARGEST = 1 << 16
_ANNOUNCE = 1


class RtrError(Exception):
    """The connection must end."""

    def __init__(self, cause: str, report: bytes = b"") -> None:
        super().__init__(cause)
        self.report = report
        """What to tell the validator first."""


class OlderVersionError(RtrError):
    """Try again with version 0."""


class Answer(NamedTuple):
    vrps: Vrps
    changed: list[Prefix] | None
    """None for a new table. Otherwise it is the last one, changed in place."""


def pdu(kind: int, field: int = 0, body: bytes = b"", version: int = 1) -> bytes:
    return _HEADER.pack(version, kind, field, _HEADER.size + len(body)) + body


def announcement(vrp: Vrp) -> bytes:
    address = pack_address(first_address(vrp.prefix))
    body = bytes((_ANNOUNCE, prefix_length(vrp.prefix), vrp.max_length, 0))
    return pdu(
        IPV4_PREFIX if len(address) == 4 else IPV6_PREFIX, 0, body + address + vrp.asn.to_bytes(4)
    )


class RtrSession:
    """One connection. Send what `query` returns, and give `receive` all that comes."""

    def __init__(self, version: int = 1) -> None:
        self.version = version
        self.refresh_s, self.expire_s = 3600, 7200
        self.waiting = False
        """A query has not had its whole answer."""
        self.outdated = True
        """The validator has more to tell, so the next query is due at once."""
        self._agreed = self._answering = False
        self._rest = b""
        self._id = self._serial = 0
        self._notified: int | None = None
        self._vrps: Vrps | None = None
        self._loading: Vrps | None = None
        self._changes: dict[Vrp, bool] = {}

    def query(self) -> bytes:
        self.waiting, self.outdated = True, False
        if self._vrps is None:
            self._loading = Vrps()
            return pdu(RESET_QUERY, version=self.version)
        return pdu(SERIAL_QUERY, self._id, self._serial.to_bytes(4), self.version)

    def receive(self, data: bytes) -> Iterator[Answer]:
        data, at = self._rest + data, 0
        while len(data) - at >= _HEADER.size:
            version, kind, field, size = _HEADER.unpack_from(data, at)
            if not _HEADER.size <= size <= _LARGEST:
                raise self._error(CORRUPT, f"a PDU of {size} bytes. Is that an RTR server?")
            if len(data) - at < size:
                break
            whole, at = data[at : at + size], at + size
            if kind == ERROR_REPORT:
                raise self._reported(field, whole)
            if version != self.version:
                if kind == SERIAL_NOTIFY and not self._agreed:
                    continue
                self._change_version(version)
            if size != _SIZES.get(kind, size):
                raise self._error(CORRUPT, f"a PDU of type {kind} has {size} bytes")
            if kind in _PREFIXES and self._answering:
                self._prefix(kind, whole)
            elif answer := self._control(kind, field, whole):
                yield answer
        self._rest = data[at:]

    def _change_version(self, version: int) -> None:
        if self._agreed or version > self.version:
            code = CHANGED_VERSION if self._agreed else BAD_VERSION
            raise self._error(code, f"it speaks version {version}, and not {self.version}")
        self.version = version

    def _prefix(self, kind: int, whole: bytes) -> None:
        layout, bits, mark = _PREFIXES[kind]
        flags, length, max_length, packed, asn = layout.unpack(whole)
        if not length <= max_length <= bits:
            raise self._error(CORRUPT, f"a VRP has the lengths {length} to {max_length}", whole)
        prefix = (int.from_bytes(packed) >> bits - length << bits - length | mark) << 8 | length
        announced = bool(flags & _ANNOUNCE)
        if self._loading is not None:
            if not announced:
                raise self._error(UNKNOWN_RECORD, "a whole set has a withdrawal", whole)
            self._loading.add(prefix, max_length, asn)
            if len(self._loading) > MAX_VRPS:
                raise self._error(INTERNAL, f"it has over {MAX_VRPS:,} VRPs")
        elif self._vrps is not None:
            vrp = Vrp(prefix, max_length, asn)
            if self._changes.get(vrp, vrp in self._vrps) == announced:
                code, verb = (DUPLICATE, "repeats") if announced else (UNKNOWN_RECORD, "never sent")
                raise self._error(code, f"it {verb} {format_prefix(prefix)} of AS {asn}", whole)
            self._changes[vrp] = announced
            if len(self._changes) > MAX_CHANGES or len(self._vrps) > MAX_VRPS:
                self._vrps = None

    def _control(self, kind: int, field: int, whole: bytes) -> Answer | None:
        if kind == SERIAL_NOTIFY:
            self._notified = int.from_bytes(whole[8:])
            self.outdated |= not self.waiting
        elif kind == CACHE_RESPONSE and self.waiting and not self._answering:
            if self._loading is None and field != self._id:
                raise self._error(CORRUPT, "its session id has changed", whole)
            self._id, self._answering, self._agreed = field, True, True
        elif kind == CACHE_RESET and self.waiting and self._loading is None:
            self._vrps, self._changes = None, {}
            self.waiting, self._answering, self.outdated = False, False, True
        elif kind == END_OF_DATA and self._answering:
            return self._end(field, whole)
        elif kind not in (*_SIZES, END_OF_DATA, ROUTER_KEY):
            raise self._error(BAD_TYPE, f"a PDU of type {kind}", whole)
        elif kind != ROUTER_KEY:
            raise self._error(CORRUPT, f"a PDU of type {kind} is out of place", whole)
        return None

    def _end(self, field: int, whole: bytes) -> Answer | None:
        if field != self._id or len(whole) != (24 if self.version else 12):
            raise self._error(CORRUPT, "its End of Data does not fit the session", whole)
        self._serial = int.from_bytes(whole[8:12])
        if self.version:
            refresh_s, _, expire_s = struct.unpack_from("!3I", whole, 12)
            self.refresh_s = min(max(refresh_s, 1), 86_400)
            self.expire_s = min(max(expire_s, 600), 172_800)
        loaded, changes, notified = self._loading, self._changes, self._notified
        self._loading, self._changes, self._notified = None, {}, None
        self.waiting = self._answering = False
        self._vrps = self._vrps if loaded is None else loaded
        self.outdated = self._vrps is None or notified not in (None, self._serial)
        if self._vrps is None:
            return None
        for vrp, announced in changes.items():
            (self._vrps.add if announced else self._vrps.remove)(*vrp)
        return Answer(self._vrps, [vrp.prefix for vrp in changes] if loaded is None else None)

    def _reported(self, code: int, whole: bytes) -> RtrError:
        if code == BAD_VERSION and self.version and not self._agreed:
            return OlderVersionError("it speaks only version 0")
        if code == NO_DATA:
            return RtrError("it has no data yet")
        text = whole[16 + int.from_bytes(whole[8:12]) :][:200].decode(errors="replace")
        # Quoted, so that it cannot forge a line of the log.
        return RtrError(f"it reports error {code}: {text!r}")

    def _error(self, code: int, cause: str, culprit: bytes = b"") -> RtrError:
        parts = culprit[:64], cause.encode()
        body = b"".join(len(part).to_bytes(4) + part for part in parts)
        return RtrError(cause, pdu(ERROR_REPORT, code, body, self.version))
