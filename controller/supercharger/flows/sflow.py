"""sFlow version 5 (sflow.org/sflow_version_5.txt): samples of single packets."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from supercharger.model.addresses import IPV6, Address

START = (5).to_bytes(4)

_PAIR = struct.Struct("!II")
_AGENT_SIZES = {0: 0, 1: 4, 2: 16}
_FLOW_SAMPLES = {1: struct.Struct("!8xI16xI"), 3: struct.Struct("!12xI24xI")}
"""The compact and the expanded form, as far as the sampling rate and the number of records."""
_RAW_HEADER, _SAMPLED_IPV4, _SAMPLED_IPV6 = 1, 3, 4
_RAW = struct.Struct("!IIII")
_ETHERNET, _BARE_IP = 1, (11, 12)
_VLANS = b"\x81\x00", b"\x88\xa8", b"\x91\x00"
_IP = b"\x08\x00", b"\x86\xdd"
_MOST_VLANS = 3
_IPV4_HEADER = struct.Struct("!2xH12xI")
_IPV6_HEADER = struct.Struct("!4xH18x16s")
_MOST_RECORDS = 64


class Sample(NamedTuple):
    destination: Address
    """0 if the packet was not IP."""
    size: int
    """Of the IP packet, as NetFlow counts it."""
    rate: int


def samples(datagram: bytes) -> Iterator[Sample | None]:
    """None stands for a sample of counters. Raises ValueError where the datagram goes wrong."""
    try:
        at = 8 + _AGENT_SIZES[int.from_bytes(datagram[4:8])]
        (count,) = struct.unpack_from("!12xI", datagram, at)
        for kind, body in _items(datagram, at + 16, count):
            yield _flow_sample(_FLOW_SAMPLES[kind], body) if kind in _FLOW_SAMPLES else None
    except (KeyError, struct.error):
        raise ValueError("the datagram is cut short, or is not sFlow") from None


def _items(data: bytes, at: int, count: int) -> Iterator[tuple[int, bytes]]:
    for _ in range(count):
        kind, size = _PAIR.unpack_from(data, at)
        at += _PAIR.size
        if at + size > len(data):
            raise ValueError("a sample or a record is cut short")
        yield kind, data[at : at + size]
        at += size + 3 & ~3


def _flow_sample(head: struct.Struct, body: bytes) -> Sample:
    """Its records all describe one packet, so the first with a destination is enough."""
    rate, count = head.unpack_from(body)
    for kind, record in _items(body, head.size, min(count, _MOST_RECORDS)):
        if packet := _packet(kind, record):
            return Sample(*packet, rate or 1)
    return Sample(0, 0, rate)


def _packet(kind: int, record: bytes) -> tuple[Address, int] | None:
    if kind == _SAMPLED_IPV4:
        size, destination = struct.unpack_from("!I8xI", record)
        return destination, size
    if kind == _SAMPLED_IPV6:
        size, destination = struct.unpack_from("!I20x16s", record)
        return IPV6 | int.from_bytes(destination), size
    if kind != _RAW_HEADER:
        return None
    protocol, frame_size, _, kept = _RAW.unpack_from(record)
    header = record[_RAW.size : _RAW.size + kept]
    if protocol == _ETHERNET:
        at = 12
        for _ in range(_MOST_VLANS):
            at += 4 * (header[at : at + 2] in _VLANS)
        header = header[at + 2 :] if header[at : at + 2] in _IP else b""
    elif protocol not in _BARE_IP:
        return None
    if len(header) >= _IPV4_HEADER.size and header[0] >> 4 == 4:
        size, destination = _IPV4_HEADER.unpack_from(header)
        # A host that leaves segmenting to its interface may leave the length at 0.
        return destination, size or frame_size
    if len(header) >= _IPV6_HEADER.size and header[0] >> 4 == 6:
        size, destination = _IPV6_HEADER.unpack_from(header)
        return IPV6 | int.from_bytes(destination), size + _IPV6_HEADER.size
    return None
