"""Turns one exporter's datagrams into bytes per destination, a record at a time.

The largest datagram takes far longer to read than a failover may wait.
"""

import struct
from collections import Counter, OrderedDict
from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

from supercharger.flows import sflow
from supercharger.model.addresses import IPV6, Address, Family, is_ipv6

Flow: TypeAlias = tuple[Address, int]
_Field: TypeAlias = tuple[int, int]
"""The number of an information element, or 0 for one that we skip, and its length."""
_Record: TypeAlias = dict[int, int]
_Value = TypeVar("_Value")

MAX_TEMPLATES = 1024
MAX_SAMPLERS = 1024
MAX_RUNNING_TOTALS = 20_000
MAX_FIELDS = 256
MAX_TEMPLATE_SET = 2048

_V5_HEADER, _V5_MOST_RECORDS = 24, 30
_V5_RECORD = struct.Struct("!4xI12xI24x")
_V9_HEADER, _IPFIX_HEADER = 20, 16
_PAIR = struct.Struct("!HH")
_FIRST_DATA_SET = 256
_VARIABLE = 0xFFFF
_ENTERPRISE = 0x8000

# IANA's information elements, which NetFlow v9 shares.
_DESTINATION, _DESTINATION_6 = 12, 28
_OCTETS, _OUT_OCTETS, _OCTETS_TOTAL, _IP_VERSION = 1, 23, 85, 60
_SAMPLER, _SELECTOR, _SAMPLING_INTERVAL, _SAMPLER_INTERVAL = 48, 302, 34, 50
_TAKEN, _SKIPPED, _SAMPLE_SIZE, _POPULATION = 305, 306, 309, 310
_RATES = {_SAMPLING_INTERVAL, _SAMPLER_INTERVAL, _TAKEN, _SKIPPED, _SAMPLE_SIZE, _POPULATION}
_SOURCE, _SOURCE_6, _INITIATOR_OCTETS, _RESPONDER_OCTETS = 8, 27, 231, 232
_END_REASON, _ENDED = 136, (1, 3, 4)
_SIZES = {_OCTETS, _OUT_OCTETS, _OCTETS_TOTAL, _INITIATOR_OCTETS, _RESPONDER_OCTETS}
_NUMBERS = {_IP_VERSION, _SAMPLER, _SELECTOR, *_SIZES, *_RATES}
_ADDRESS_SIZES = {_SOURCE: 4, _DESTINATION: 4, _SOURCE_6: 16, _DESTINATION_6: 16}
_IDENTITY = *_ADDRESS_SIZES, 4, 5, 7, 11, 10, 14, 61, 148, 22, 150, 152, 154, 156
"""What tells flows apart: protocol, ToS, ports, interfaces, direction, flow id and start time."""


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
    kinds, numbers = {kind for kind, _ in fields}, _NUMBERS
    if _OCTETS_TOTAL in kinds and _OCTETS not in kinds:
        numbers = numbers | {*_IDENTITY, _END_REASON}
    numbers = numbers | {_DESTINATION, _DESTINATION_6}
    if _RESPONDER_OCTETS in kinds:
        numbers |= {_SOURCE, _SOURCE_6}
    for kind, length in fields:
        fits = length == _ADDRESS_SIZES[kind] if kind in _ADDRESS_SIZES else length <= 8
        if fits and kind in numbers:
            kept.append((kind, length))
        elif kept and not kept[-1][0] and kept[-1][1] + length < _VARIABLE:
            kept[-1] = (0, kept[-1][1] + length)
        else:
            kept.append((0, length))
    return tuple(kept)


def _read_templates(body: bytes, ipfix: bool, options: bool) -> Iterator[tuple[int, list[_Field]]]:
    """The number and the fields of each template in a set, as far as they are whole."""
    at, header = 0, 6 if options else 4
    while at + header <= len(body):
        number, count = _PAIR.unpack_from(body, at)
        if options and not ipfix:  # It gives the bytes of its scope, and then of the rest.
            count = (count + int.from_bytes(body[at + 4 : at + 6])) // _PAIR.size
        at += header
        fields: list[_Field] = []
        while len(fields) < count and at + _PAIR.size <= len(body):
            fields.append(_PAIR.unpack_from(body, at))
            at += 8 if ipfix and fields[-1][0] & _ENTERPRISE else 4
        if 0 < count == len(fields) and at <= len(body):
            yield number, fields


def _read_record(body: bytes, at: int, template: _Template) -> tuple[_Record, int]:
    """The record, and where it ends. That is past the body if it is cut short."""
    record = {}
    for kind, length in template.fields:
        # NetFlow v9 has no such fields on paper, but Cisco's exporters send them.
        if length == _VARIABLE:
            length, at = int.from_bytes(body[at : at + 1]), at + 1
            if length == 255:
                length, at = int.from_bytes(body[at : at + 2]), at + 2
        if kind:
            record[kind] = int.from_bytes(body[at : at + length])
        at += length
    return record, at


def _stated_rate(record: _Record) -> int | None:
    """The N of "one packet in N", in whichever of three ways the record gives it."""
    if rate := record.get(_SAMPLING_INTERVAL) or record.get(_SAMPLER_INTERVAL):
        return rate
    if (taken := record.get(_TAKEN)) and _SKIPPED in record:
        return round((taken + record[_SKIPPED]) / taken)
    size, population = record.get(_SAMPLE_SIZE, 0), record.get(_POPULATION, 0)
    return round(population / size) if 0 < size <= population else None


class Decoder:
    """What one exporter has said about its records and its sampling."""

    def __init__(self, counts: Counter[str], families: Collection[Family] = (Family.IPV4,)) -> None:
        self._counts = counts
        self._takes_ipv4, self._takes_ipv6 = (family in families for family in Family)
        self._templates: dict[Hashable, _Template] = {}
        """The one that has been idle for longest makes room."""
        self._rates: dict[Hashable, int] = {}
        self._totals: OrderedDict[int, int] = OrderedDict()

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
        elif datagram.startswith(sflow.START):
            yield from self._sflow(datagram)
        else:
            self._counts["malformed"] += 1

    def _sflow(self, datagram: bytes) -> Iterator[Flow | None]:
        try:
            for sample in sflow.samples(datagram):
                if sample is None:
                    yield None
                    continue
                kind = _DESTINATION_6 if is_ipv6(sample.destination) else _DESTINATION
                yield self._flow({kind: sample.destination, _OCTETS: sample.size}, sample.rate)
        except ValueError:
            self._counts["malformed"] += 1

    def _version_5(self, datagram: bytes) -> Iterator[Flow | None]:
        declared = int.from_bytes(datagram[2:4])
        end = _V5_HEADER + declared * _V5_RECORD.size
        if declared > _V5_MOST_RECORDS or len(datagram) < end:
            self._counts["malformed"] += 1
            return
        # Junos gives the interval and leaves the mode at "not sampled".
        rate = int.from_bytes(datagram[22:24]) & 0x3FFF or 1
        for destination, size in _V5_RECORD.iter_unpack(datagram[_V5_HEADER:end]):
            yield self._flow({_DESTINATION: destination, _OCTETS: size}, rate)

    def _sets(self, datagram: bytes, offset: int, session: str) -> Iterator[Flow | None]:
        header, ipfix = datagram[:offset], offset == _IPFIX_HEADER
        template_set, options_set = (2, 3) if ipfix else (0, 1)
        domain, end = int.from_bytes(header[-4:]), len(datagram)
        if ipfix and not offset <= (end := int.from_bytes(header[2:4])) <= len(datagram):
            self._counts["malformed"] += 1
            return
        while offset + _PAIR.size <= end:
            number, length = _PAIR.unpack_from(datagram, offset)
            if length < _PAIR.size or offset + length > end:
                break
            body, key = datagram[offset + _PAIR.size : offset + length], (session, domain, number)
            if template := self._templates.get(key):
                _remember(self._templates, key, template, MAX_TEMPLATES)
                yield from self._records(body, template, domain)
            elif number >= _FIRST_DATA_SET:
                self._counts["sets_without_template"] += 1
            elif length > MAX_TEMPLATE_SET:
                self._counts["templates_refused"] += 1
            elif number in (template_set, options_set):
                for named, fields in _read_templates(body, ipfix, number == options_set):
                    self._learn((session, domain, named), fields, number == options_set)
            offset += length
            yield None
        # Some exporters pad a datagram with zeros after its last set.
        if datagram.count(0, offset, end) < end - offset:
            self._counts["malformed"] += 1

    def _learn(self, key: tuple[str, int, int], fields: list[_Field], is_options: bool) -> None:
        shortest = sum(1 if length == _VARIABLE else length for _, length in fields)
        if key[2] < _FIRST_DATA_SET or len(fields) > MAX_FIELDS or not shortest:
            self._counts["templates_refused"] += 1
            # Its data must not be read by an older template of the same number.
            self._templates.pop(key, None)
            return
        self._counts["templates"] += 1
        template = _Template(_narrowed(fields), shortest, is_options)
        if self._templates.get(key, template) != template:
            self._counts["templates_changed"] += 1
        if _remember(self._templates, key, template, MAX_TEMPLATES):
            self._counts["templates_evicted"] += 1

    def _records(self, body: bytes, template: _Template, domain: int) -> Iterator[Flow | None]:
        offset = 0
        while len(body) - offset >= template.shortest:
            record, offset = _read_record(body, offset, template)
            if offset > len(body):
                self._counts["malformed"] += 1
                return
            sampler = record.get(_SELECTOR, record.get(_SAMPLER))
            rate = _stated_rate(record)
            if not template.is_options:
                rate = rate or self._rate(domain, sampler)
                if _OCTETS_TOTAL in record and _OCTETS not in record:
                    record[_OCTETS] = self._growth(record, domain)
                    record[_OCTETS_TOTAL] = 0
                yield self._flow(record, rate)
                # A firewall reports both directions of a connection in one record.
                if answered := record.get(_RESPONDER_OCTETS):
                    for source, kind in (_SOURCE, _DESTINATION), (_SOURCE_6, _DESTINATION_6):
                        if record.get(source):
                            yield self._flow({kind: record[source], _OCTETS: answered}, rate)
                continue
            if rate:
                for key in ((domain, sampler), (None, sampler), (domain, None)):
                    _remember(self._rates, key, rate, MAX_SAMPLERS)
            yield None

    def _growth(self, record: _Record, domain: int) -> int:
        """What a flow's running total has gained since its last record."""
        flow, total = hash((domain, *(record.get(k) for k in _IDENTITY))), record[_OCTETS_TOTAL]
        before = self._totals.pop(flow, 0)
        if record.get(_END_REASON) not in _ENDED:
            self._totals[flow] = total
            if len(self._totals) > MAX_RUNNING_TOTALS:
                self._totals.popitem(last=False)
        return total - before if total >= before else total

    def _rate(self, domain: int, sampler: int | None) -> int:
        # A chassis may describe its samplers in one domain and use them in its line cards'.
        rates = self._rates
        return (
            rates.get((domain, sampler))
            or (sampler is not None and rates.get((None, sampler)))
            or rates.get((domain, None), 1)
        )

    def _flow(self, record: _Record, rate: int) -> Flow | None:
        destination = record.get(_DESTINATION)
        size = (
            record.get(_OCTETS)
            or record.get(_INITIATOR_OCTETS)
            or record.get(_OCTETS_TOTAL)
            or record.get(_OUT_OCTETS)
        )
        # A template for both families has zeros in the address that the flow does not use.
        six = record.get(_IP_VERSION) == 6 or (not destination and _DESTINATION_6 in record)
        if six:
            destination = record.get(_DESTINATION_6) and IPV6 | record[_DESTINATION_6]
        if six and not self._takes_ipv6:
            self._counts["flows_ipv6"] += 1
        elif destination and not (six or self._takes_ipv4):
            self._counts["flows_ipv4"] += 1
        elif not destination or not size:
            self._counts["flows_incomplete"] += 1
        else:
            self._counts["flows"] += 1
            self._counts["bytes"] += size * rate
            return destination, size * rate
        return None
