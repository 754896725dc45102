"""Whether each reader's time and memory grow in proportion to its file.

    python -m benchmarks.readers [--scale FACTOR] [READER...]

Each reads a generated file of a usual size and one of ten times that, in a process of its own.
The least of three runs counts.
"""

import argparse
import json
import random
import resource
import struct
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from supercharger import config
from supercharger.bgp import recordings
from supercharger.checks import acl
from supercharger.classify.classbench import read_rules
from supercharger.cli import isdx
from supercharger.config import prefix_files
from supercharger.flows.files import read_traffic
from supercharger.model.addresses import format_address
from supercharger.model.prefix_sets import PrefixSet
from supercharger.planning import graphfiles
from supercharger.rpki import files as vrp_files

MOST_GROWTH = 15
"""For ten times the input. Larger tables miss the processor's caches more often."""
_LEAST_S, _LEAST_MB = 0.05, 8
"""Below these the figures are noise. A reader's first megabytes are ones that the imports freed."""

_RUNS = 3
_ROUTES = 50_000
_EDGE = Path(__file__).resolve().parents[1] / "examples" / "edge.toml"
_HEADER = "   Network          Next Hop            Metric LocPrf Weight Path\n"


class Reader(NamedTuple):
    usual: int
    unit: str
    write: Callable[[int], Iterator[str | bytes]]
    read: Callable[[Path], object]


def _by_prefix(line: str, head: str = "", tail: str = "") -> Callable[[int], Iterator[str]]:
    def write(prefixes: int) -> Iterator[str]:
        yield head
        for n in range(prefixes):
            prefix, origin = f"{format_address((1 << 24) + (n << 8))}/24", n // 5 + 1
            route = {"prefix": prefix, "origin": origin, "path": f"64500 {origin}"}
            yield line.format(**route, peer="192.0.2.1", comma="," * (n > 0))
        yield tail

    return write


def _table(line: str, head: str = "", tail: str = "", usual: int = _ROUTES) -> Reader:
    return Reader(usual, "routes", _by_prefix(line, head, tail), _read_table)


def _vrps(line: str, head: str, tail: str = "") -> Reader:
    return Reader(50_000, "VRPs", _by_prefix(line, head, tail), vrp_files.load)


def _read_table(path: Path) -> None:
    deque(recordings.read(path, sys.exit), 0)


def _mrt(routes: int) -> Iterator[bytes]:
    def record(subtype: int, body: bytes) -> bytes:
        return struct.pack("!IHHI", 1, 13, subtype, len(body)) + body

    yield record(1, struct.pack("!IHHBIII", 1, 0, 1, 2, 1, 0xC0000201, 64500))
    for n in range(routes):
        block = b"\x40\1\1\0\x40\3\4\xc0\0\2\1\x40\2\x0a\2\2" + struct.pack(
            "!II", 64500, n // 5 + 1
        )
        prefix = b"\x18" + (n + (1 << 16)).to_bytes(3)
        yield record(2, n.to_bytes(4) + prefix + struct.pack("!HHIH", 1, 0, 1, len(block)) + block)


def _traffic(line: str, head: str = "") -> Reader:
    def write(rows: int) -> Iterator[str]:
        yield head
        yield from (line.format(format_address((1 << 24) + (n << 8)), n + 1) for n in range(rows))

    return Reader(50_000, "lines", write, lambda path: read_traffic(path, sys.exit))


def _rules(line: str, head: str = "") -> Callable[[int], Iterator[str]]:
    def write(rules: int) -> Iterator[str]:
        yield head
        bits = random.Random(0).getrandbits
        for _ in range(rules):
            yield line.format(format_address(bits(32)), format_address(bits(32)), bits(16))

    return write


def _network(node: str, edge: str, head: str, tail: str) -> Reader:
    def write(nodes: int) -> Iterator[str]:
        earlier = random.Random(0).randrange
        yield head
        yield from map(node.format, range(nodes))
        yield from (edge.format(n, earlier(n)) for n in range(1, nodes))
        yield tail

    return Reader(750, "nodes", write, graphfiles.read)


def _isdx(participants: int) -> Iterator[str]:
    listed = {
        str(n): {
            "ASN": 64512 + n,
            "Peers": [n % participants + 1, (n - 2) % participants + 1],
            "Ports": [{"Id": n, "IP": format_address(0x0A000000 + n), "MAC": f"0200.0000.{n:04x}"}],
        }
        for n in range(1, participants + 1)
    }
    server = {"IP": "10.0.3.254", "Port": 0}
    yield json.dumps({"VNHs": "10.0.128.0/17", "Route Server": server, "Participants": listed})


def _read_isdx(path: Path) -> None:
    path.rename(path.with_name(isdx.GLOBAL))
    path.with_name(isdx.POLICIES).write_text("{}")
    isdx.convert(path.parent, 65000)


READERS = {
    "mrt": Reader(_ROUTES, "routes", _mrt, _read_table),
    "bgpdump-m": _table("TABLE_DUMP2|1|B|{peer}|64500|{prefix}|{path}|IGP|{peer}|0|0||NAG||\n"),
    "bgpdump-H": _table(
        "TIME: 01/01/24 00:00:00\nTYPE: TABLE_DUMP_V2/IPV4_UNICAST\nPREFIX: {prefix}\n"
        "FROM: {peer} AS64500\nORIGIN: IGP\nASPATH: {path}\nNEXT_HOP: {peer}\n\n"
    ),
    "bgpreader": _table("R|R|1.0|ris|rrc00|||64500|{peer}|{prefix}|{peer}|{path}|1|||\n"),
    "bgpkit": _table("A|1|{peer}|64500|{prefix}|{path}|IGP|{peer}|0|0||false||\n"),
    "show-ip-bgp": _table("*> {prefix:<17}{peer:<39}0 {path} i\n", _HEADER),
    "frr-json": _table(
        '{comma}"{prefix}": [{{"valid":true,"bestpath":true,"weight":0,"peerId":"{peer}",'
        '"path":"{path}","origin":"IGP","nexthops":[{{"ip":"{peer}"}}]}}]\n',
        '{"routes": {',
        "}}",
    ),
    "bird": _table(
        "{prefix} unicast [a 10:00:00] * (100) [AS1i]\n\tvia {peer} on eth0\n\tBGP.origin: IGP\n"
        "\tBGP.as_path: {path}\n\tBGP.next_hop: {peer}\n\tBGP.local_pref: 100\n"
    ),
    "exabgp-json": _table(
        '{{"exabgp": "5.0.0", "time": 1, "type": "update", "neighbor": {{"direction": "receive", '
        '"address": {{"peer": "{peer}"}}, "asn": {{"peer": 64500}}, "message": {{"update": {{'
        '"attribute": {{"origin": "igp", "as-path": [64500, {origin}]}}, '
        '"announce": {{"ipv4 unicast": {{"{peer}": [{{"nlri": "{prefix}"}}]}}}}}}}}}}}}\n',
        usual=10_000,
    ),
    "vrps-csv": _vrps("AS{origin},{prefix},24,ripe\n", "ASN,IP Prefix,Max Length,Trust Anchor\n"),
    "vrps-json": _vrps(
        '{comma}{{"asn": "AS{origin}", "prefix": "{prefix}", "maxLength": 24, "ta": "ripe"}}\n',
        '{"roas": [',
        "]}",
    ),
    "prefix-list": Reader(
        20_000,
        "prefixes",
        _by_prefix('{comma}{{ "prefix": "{prefix}", "exact": true }}\n', '{ "NN": [', "] }"),
        lambda path: PrefixSet(prefix_files.read(path)),
    ),
    "traffic": _traffic("{},{}\n"),
    "traffic-by-prefix": _traffic("{}/24,{}\n"),
    "nfdump": _traffic(
        "2024-01-01 09:00:00.000 {} 1 {}\n", "Date first seen Dst IP Addr Packets Bytes\n"
    ),
    "classbench": Reader(
        5000, "rules", _rules("@{}/32 {}/32 0 : 65535 {} : 65535 0x06/0xFF\n"), read_rules
    ),
    "config-acl": Reader(
        3000,
        "rules",
        _rules(
            '\n[[acl]]\naction = "deny"\nsrc = "{}/32"\ndst = "{}/32"\ndst_port = {}\n',
            _EDGE.read_text(),
        ),
        lambda path: list(acl.warnings(config.load(path))),
    ),
    "gml": _network("node [ id {} ]\n", "edge [ source {} target {} ]\n", "graph [\n", "]"),
    "graphml": _network(
        '<node id="{}"/>',
        '<edge source="{}" target="{}"/>',
        "<graphml><graph>",
        "</graph></graphml>",
    ),
    "isdx": Reader(50, "participants", _isdx, _read_isdx),
}


def _measure(reader: Reader, size: int) -> tuple[float, float]:
    """CPU seconds, and the megabytes by which the process's peak has risen."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        with path.open("wb") as file:
            file.writelines(p if isinstance(p, bytes) else p.encode() for p in reader.write(size))
        before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        reader.read(path)
        spent = time.process_time() - started
        return spent, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def _least(name: str, size: int) -> tuple[float, float]:
    command = [sys.executable, "-m", "benchmarks.readers", name, "--once", str(size)]
    runs = [subprocess.check_output(command).split() for _ in range(_RUNS)]
    return min((float(cpu), float(mb)) for cpu, mb in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", metavar="READER", help=", ".join(READERS))
    parser.add_argument("--scale", type=float, default=1, help="times the usual sizes")
    parser.add_argument("--once", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.readers) - READERS.keys():
        parser.error(f"there is no reader {min(unknown)}")
    if arguments.once:
        return print(*_measure(READERS[arguments.readers[0]], arguments.once))
    print("| reader | file | CPU | memory | ten times: CPU | memory |\n|---|---|--:|--:|--:|--:|")
    steep = []
    for name in arguments.readers or READERS:
        size = max(round(READERS[name].usual * arguments.scale), 3)
        (cpu, mb), (cpu_10, mb_10) = _least(name, size), _least(name, 10 * size)
        figures = f"{cpu:.2f} s | {mb:.0f} MB | {cpu_10:.2f} s | {mb_10:.0f} MB"
        print(f"| {name} | {size:,} {READERS[name].unit} | {figures} |", flush=True)
        if max(cpu_10 / max(cpu, _LEAST_S), mb_10 / max(mb, _LEAST_MB)) > MOST_GROWTH:
            steep.append(name)
    if steep:
        sys.exit(f"These grow more than {MOST_GROWTH} times: {', '.join(steep)}")


if __name__ == "__main__":
    main()
