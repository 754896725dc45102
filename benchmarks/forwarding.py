"""The embedded switch against BMv2: `sudo python -m benchmarks.forwarding [--routes N]`.

Each switch runs Supercharger's pipeline in a namespace of its own, and is sent tagged frames
of 64 bytes. Packets are counted by the kernel, as they arrive at the peers' interfaces.
"""

# mypy: allow-untyped-calls

import argparse
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.table import Table

from supercharger.model.addresses import parse_mac
from supercharger_lab.infra import switches
from tests.pipeline import echoes, network
from tests.pipeline.client import DELETE, INSERT, MODIFY
from tests.pipeline.rig import PORTS, Rig
from tests.softswitch import features

SECONDS = 1.0
RATES = (10_000, 20_000, 30_000, 45_000, 70_000, 100_000, 150_000)
STEADY_RATE = 15_000
BATCH = 500
WITH_ECHOES = "the same, with an echo every millisecond"
PEAK = "most packets forwarded a second"

FRAME = (
    bytes.fromhex((network.TAG + network.MACS[network.ROUTER]).replace(":", ""))
    + bytes.fromhex("0800 4500 0032 0000 0000 4011 0000 c0000201 c6336407")
).ljust(64, b"\0")


def send(rate: int, seconds: float) -> None:
    """The sender, a process of its own: a burst every millisecond or so."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire:
        wire.bind((f"wire{network.ROUTER}", 0))
        print(flush=True)
        start, sent = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < seconds:
            due = min(int(elapsed * rate) - sent, rate // 100)
            for _ in range(due):
                wire.send(FRAME)
            sent += due
            time.sleep(0.001)


@contextmanager
def traffic(rig: Rig, rate: int) -> Iterator[None]:
    code = f"from benchmarks.forwarding import send; send({rate}, 30)"
    with rig.namespace.popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as sender:
        try:
            sender.stdout.readline()
            time.sleep(0.3)  # Measure once the queues have filled, if they are going to.
            yield
        finally:
            sender.kill()


def delivered(rig: Rig) -> int:
    rows = map(str.split, Path(f"/proc/{rig.process.pid}/net/dev").read_text().splitlines())
    peers = f"wire{network.PEER_A}:", f"wire{network.PEER_B}:"
    # What a peer sends is an echo that it has received.
    return sum(int(row[2]) - int(row[10]) for row in rows if row[0] in peers)


def rate_during(rig: Rig, work: Callable[[], object]) -> float:
    """Packets forwarded a second while `work` is repeated."""
    before, start = delivered(rig), time.monotonic()
    while time.monotonic() - start < SECONDS:
        work()
    return (delivered(rig) - before) / (time.monotonic() - start)


def peak(rig: Rig) -> float:
    """Overload can slow a switch down, so it is credited with its best over all loads."""
    best = 0.0
    for rate in RATES:
        with traffic(rig, rate):
            best = max(best, rate_during(rig, lambda: time.sleep(SECONDS)))
    return best


def arm(rig: Rig) -> None:
    """The kernel returns the echoes. They have a MAC of their own, so it ignores the traffic."""
    wire, mac = f"wire{network.PEER_A}", "00:00:5e:00:53:0a"
    rig.namespace.ip(
        f"link set {wire} address {mac}",
        f"address add 10.0.0.11/24 dev {wire}",
        f"neighbour add {echoes.HOME} lladdr {network.MACS[network.ROUTER]} dev {wire}",
    )
    with rig.namespace.entered():
        for name, value in (
            ("ip_forward", 1),
            *((f"conf/{n}/send_redirects", 0) for n in ("all", wire)),
        ):
            Path("/proc/sys/net/ipv4", name).write_text(str(value))
    echoes.fall_back(rig.client)
    echoes.watch(rig.client, network.PEER_A, interval_ms=1, mac=parse_mac(mac))


def forwarding(rig: Rig) -> dict[str, float]:
    network.set_up(rig)
    client = rig.client
    peers = network.PEER_B, network.PEER_A
    failovers = [client.request(MODIFY, [network.backup_group(client, peer)]) for peer in peers]
    adjacencies = [client.entry("bridge", {"mac": n}, "foreign_tag") for n in range(BATCH)]
    bulk = [client.request(kind, adjacencies) for kind in (INSERT, DELETE)]
    times = []

    def fail_over() -> None:
        for request in failovers:
            start = time.monotonic()
            client.stub.Write(request)
            times.append(1000 * (time.monotonic() - start))
            time.sleep(0.002)

    with traffic(rig, STEADY_RATE):
        rate_during(rig, fail_over)
        busy = rate_during(rig, lambda: [client.stub.Write(request) for request in bulk])
    plain = peak(rig)
    arm(rig)
    return {
        PEAK: plain,
        WITH_ECHOES: peak(rig),
        f"of {STEADY_RATE:,} a second, during bulk writes": busy,
        f"failover write at {STEADY_RATE:,} a second, median ms": statistics.median(times),
        "the same, 99th percentile": statistics.quantiles(times, n=100, method="inclusive")[-1],
    }


def loading(rig: Rig, routes: int) -> dict[str, float]:
    """Fill the test program's LPM table. Only the time inside Write calls counts."""
    features.set_up(rig)
    client = rig.client
    template = client.entry("routes", {"dst": (0, 24)}, "send", {"port": 2})
    times = []
    for first in range(0, routes, BATCH):
        request = client.request(INSERT, [template] * min(BATCH, routes - first))
        for number, update in enumerate(request.updates, first):
            update.entity.table_entry.match[0].lpm.value = (number << 8).to_bytes(4)
        start = time.monotonic()
        client.stub.Write(request)
        times.append(time.monotonic() - start)
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{rig.process.pid}/status").read_text())
    return {
        "LPM inserts a second": routes / sum(times),
        f"slowest batch of {BATCH}, ms": 1000 * max(times),
        f"peak MB with {routes:,} routes": int(peak) / 1024,
    }


def measure(kind: str, routes: int) -> dict[str, float]:
    print(f"measuring {kind}", file=sys.stderr)
    with Rig(kind) as rig:
        for port in PORTS:
            rig.wires[port].close()
        results = forwarding(rig)
    with Rig(kind) as rig:
        return results | loading(rig, routes)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routes", type=int, default=100_000, help="at most 1200000")
    routes = parser.parse_args().routes
    if not 0 < routes <= 1_200_000:
        parser.error("--routes: the table holds 1 to 1200000")
    if os.geteuid() != 0:
        print("network namespaces need root", file=sys.stderr)
        return 1
    kinds = ["embedded", "bmv2"] if shutil.which(switches.BMV2) else ["embedded"]
    results = {kind: measure(kind, routes) for kind in kinds}
    table = Table("", *kinds)
    for name in results["embedded"]:
        values = [results[kind][name] for kind in kinds]
        table.add_row(name, *(f"{value:,.{1 if value < 100 else 0}f}" for value in values))
    Console().print(table)
    kept = {kind: results[kind][WITH_ECHOES] / results[kind][PEAK] for kind in kinds}
    for kind in kinds:
        print(f"With echoes, {kind} keeps {kept[kind]:.0%} of its rate (target: at least 80%).")
    if min(kept.values()) < 0.8:
        return 1
    if "bmv2" not in results:
        print("BMv2 is not installed, so there is nothing to compare with.")
        return 0
    ratio = results["embedded"][PEAK] / results["bmv2"][PEAK]
    print(f"The embedded switch forwards {ratio:.2f} times as much as BMv2 (target: at least 1).")
    return 0 if ratio >= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
