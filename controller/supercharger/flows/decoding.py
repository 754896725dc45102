"""Turns one exporter's datagrams into bytes per IPv4 destination, a record at a time.

netflume parses templates and records. It would take a datagram in one go, which for the largest
takes far longer than a failover may wait, so the sets are walked here.
"""

# netflume's parser has no annotations.
# mypy: allow-untyped-calls

import struct
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from netflume.parse import TemplateStore, parse_data_record, parse_message, record_min_length
from netflume.sampling import sampling_rate

from supercharger.model.addresses import Address, parse_address

Flow: TypeAlias = tuple[Address, int]
_Field: TypeAlias = tuple[str, str, int]
_Record: TypeAlias = dict[str, Any]
_Value = TypeVar("_Value")

MAX_TEMPLATES = 1024
MAX_SAMPLERS = 1024
MAX_FIELDS = 256
MAX_TEMPLATE_SET = 2048

_V5_HEADER, _V5_RECORD, _V5_MOST_RECORDS = 24, 48, 30
_V9_HEADER, _IPFIX_HEADER = 20, 16
_SET = struct.Struct("!HH")
_FIRST_DATA_SET = 256
_VARIABLE = 0xFFFF
_BYTES = ("octets", "octets_total", "out_octets")
_NUMBERS = frozenset(
    (
        *_BYTES,
        "ip_version",
        "sampler_id",
        "selector_id",
        "sampling_interval",
        "sampler_interval",
        "sampling_packet_interval",
        "sampling_packet_space",
        "sampling_size",
        "sampling_population",
    )
)


class _Template(NamedTuple):
    fields: tuple[_Field, ...]
    shortest: int
    is_options: bool


def _remember(table: dict[Hashable, _Value], key: Hashable, value: _Value, limit: int) -> bool:
    """Store as the newest entry. Returns whether the oldest had to go."""
    table.pop(key, None)
    table[key] = value
    if len(table) <= limit:
        return False
    del table[next(iter(table))]
    return True


def _narrowed(fields: list[_Field]) -> tuple[_Field, ...]:
    """The same layout with each run of unused fields as one, which is several times as quick."""
    kept: list[_Field] = []
    for field in fields:
        name, kind, length = field
        if (name in _NUMBERS and length <= 8) or field == ("dst_addr", "ipv4", 4):
            kept.append(field)
        elif (name, kind) == ("dst_addr", "ipv6"):
            kept.append(("dst_ipv6", "", length))
        elif kept and not kept[-1][0] and kept[-1][2] + length < _VARIABLE:
            kept[-1] = ("", "", kept[-1][2] + length)
        else:
            kept.append(("", "", length))
    return tuple(kept)


class _Templates(TemplateStore):
    """The templates of one exporter. The one that has been idle for longest makes room."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._known: dict[Hashable, _Template] = {}

    def put(
        self, exporter: Hashable, domain: int, tid: int, fields: list[_Field], options: bool = False
    ) -> bool:
        key = (exporter, domain, tid)
        if tid < _FIRST_DATA_SET or len(fields) > MAX_FIELDS or not any(f[2] for f in fields):
            self._counts["templates_refused"] += 1
            # Its data must not be read by an older template of the same number.
            self._known.pop(key, None)
            return False
        self._counts["templates"] += 1
        template = _Template(_narrowed(fields), record_min_length(fields), options)
        if self._known.get(key, template) != template:
            self._counts["templates_changed"] += 1
        if _remember(self._known, key, template, MAX_TEMPLATES):
            self._counts["templates_evicted"] += 1
        return True

    def find(self, session: Hashable, domain: int, number: int) -> _Template | None:
        key = (session, domain, number)
        if template := self._known.get(key):
            _remember(self._known, key, template, MAX_TEMPLATES)
        return template


class Decoder:
    """What one exporter has said about its records and its sampling."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._templates = _Templates(counts)
        self._rates: dict[Hashable, int] = {}

    def decode(self, datagram: bytes, source_port: int = 0) -> Iterator[Flow | None]:
        """The flows, and None after each other piece of work, so that the caller can pause."""
        version = int.from_bytes(datagram[:2])
        if version == 5 and len(datagram) >= _V5_HEADER:
            yield from self._version_5(datagram)
        elif version == 9 and len(datagram) >= _V9_HEADER:
            yield from self._sets(datagram, _V9_HEADER, "v9")
        elif version == 10 and len(datagram) >= _IPFIX_HEADER:
            # IPFIX templates belong to a transport session (RFC 7011, section 8.4).
            yield from self._sets(datagram, _IPFIX_HEADER, f"ipfix {source_port}")
        else:
            self._counts["malformed"] += 1

    def _version_5(self, datagram: bytes) -> Iterator[Flow | None]:
        declared = int.from_bytes(datagram[2:4])
        if declared > _V5_MOST_RECORDS or len(datagram) < _V5_HEADER + declared * _V5_RECORD:
            self._counts["malformed"] += 1
            return
        # Junos gives the interval and leaves the mode at "not sampled", which netflume believes.
        rate = int.from_bytes(datagram[22:24]) & 0x3FFF or 1
        for record in parse_message(datagram, "")[1]:
            yield self._flow(record, rate)

    def _sets(self, datagram: bytes, offset: int, session: str) -> Iterator[Flow | None]:
        header, ipfix = datagram[:offset], offset == _IPFIX_HEADER
        domain, end = int.from_bytes(header[-4:]), len(datagram)
        if ipfix and not offset <= (end := int.from_bytes(header[2:4])) <= len(datagram):
            self._counts["malformed"] += 1
            return
        while offset + _SET.size <= end:
            number, length = _SET.unpack_from(datagram, offset)
            if length < _SET.size or offset + length > end:
                break
            if number >= _FIRST_DATA_SET:
                if template := self._templates.find(session, domain, number):
                    body = datagram[offset + _SET.size : offset + length]
                    yield from self._records(body, template, domain, ipfix)
                else:
                    self._counts["sets_without_template"] += 1
            elif length > MAX_TEMPLATE_SET:
                self._counts["templates_refused"] += 1
            else:
                parse_message(header + datagram[offset : offset + length], session, self._templates)
            offset += length
            yield None
        # Some exporters pad a datagram with zeros after its last set.
        if datagram.count(0, offset, end) < end - offset:
            self._counts["malformed"] += 1

    def _records(
        self, body: bytes, template: _Template, domain: int, ipfix: bool
    ) -> Iterator[Flow | None]:
        offset = 0
        while len(body) - offset >= template.shortest:
            record, offset = parse_data_record(body, offset, len(body), template.fields, ipfix)
            if record is None:
                self._counts["malformed"] += 1
                return
            sampler = record.get("selector_id", record.get("sampler_id"))
            rate = sampling_rate(record)
            if not template.is_options:
                yield self._flow(record, rate or self._rate(domain, sampler))
                continue
            if rate:
                for key in ((domain, sampler), (None, sampler), (domain, None)):
                    _remember(self._rates, key, rate, MAX_SAMPLERS)
            yield None

    def _rate(self, domain: int, sampler: int | None) -> int:
        # A chassis may describe its samplers in one domain and use them in its line cards'.
        rates = self._rates
        return (
            rates.get((domain, sampler))
            or (sampler is not None and rates.get((None, sampler)))
            or rates.get((domain, None), 1)
        )

    def _flow(self, record: _Record, rate: int) -> Flow | None:
        destination = record.get("dst_addr", "0.0.0.0")
        size = record.get("octets") or record.get("octets_total") or record.get("out_octets")
        # A template for both families has zeros in the address that the flow does not use.
        if record.get("ip_version") == 6 or (destination == "0.0.0.0" and "dst_ipv6" in record):
            self._counts["flows_ipv6"] += 1
        elif destination == "0.0.0.0" or not size:
            self._counts["flows_incomplete"] += 1
        else:
            self._counts["flows"] += 1
            self._counts["bytes"] += size * rate
            return parse_address(destination), size * rate
        return None
