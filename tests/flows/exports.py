"""Builds NetFlow and IPFIX datagrams, and reads the public captures."""

import struct
from collections import Counter

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6  # noqa: F401 (one capture travels over IPv6)
from scapy.utils import rdpcap

from supercharger.flows.decoding import Decoder
from supercharger.model.addresses import Family, format_address, parse_address

BYTES, DESTINATION, DESTINATION_6, SAMPLER, SELECTOR = 1, 12, 28, 48, 302
VARIABLE = 0xFFFF
PLAIN = [(DESTINATION, 4), (BYTES, 4)]


def flow_set(number, body):
    return struct.pack("!HH", number, len(body) + 4) + body


def _fields(fields):
    return b"".join(struct.pack("!HH", *field) for field in fields)


def message(version, *sets, domain=0):
    body = b"".join(sets)
    if version == 9:
        return struct.pack("!HHIIII", 9, len(sets), 1000, 0, 0, domain) + body
    return struct.pack("!HHIII", 10, len(body) + 16, 0, 0, domain) + body


def template(version, number, fields):
    return flow_set(2 * (version == 10), struct.pack("!HH", number, len(fields)) + _fields(fields))


def options_template(version, number, fields):
    """The first field is the scope."""
    sizes = (4, 4 * len(fields) - 4) if version == 9 else (len(fields), 1)
    body = struct.pack("!HHH", number, *sizes) + _fields(fields) + b"\0\0"
    return flow_set(1 + 2 * (version == 10), body)


def records(number, *rows, padding=0):
    """Every address and number takes four bytes."""
    values = (parse_address(v) if isinstance(v, str) else v for row in rows for v in row)
    body = b"".join(v if isinstance(v, bytes) else v.to_bytes(4) for v in values)
    return flow_set(number, body + bytes(padding))


def version_5(*flows, sampling=0):
    header = struct.pack("!HH18xH", 5, len(flows), sampling)
    return header + b"".join(struct.pack("!4xI12xI24x", parse_address(a), n) for a, n in flows)


def capture(path):
    if path.suffix == ".dat":
        return [path.read_bytes()]
    return [bytes(packet[UDP].payload) for packet in rdpcap(str(path))]


class Reader:
    def __init__(self, families=(Family.IPV4,)):
        self.counts = Counter()
        self.decoder = Decoder(self.counts, families)

    def read(self, *datagrams, port=0):
        flows = (flow for d in datagrams for flow in self.decoder.decode(d, port) if flow)
        return [(format_address(address), size) for address, size in flows]
