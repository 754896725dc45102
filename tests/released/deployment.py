"""The real daemon and a real switch in a private namespace, seen only from outside.

`inputs/SITE.toml` is the config, and `inputs/SITE.json` says what the neighbours do.
"""

import json
import os
import shutil
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from finsy.proto import p4r
from prometheus_client.parser import text_string_to_metric_families
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import ARP, Ether

from tests.released import inside
from tests.released.neighbour import Neighbour

CONTROLLER = "10.0.0.2"
_PATIENCE_S = 90
_METRICS = "127.0.0.1", 10179
_PAYLOAD = b"a probe of the release"


def supercharger(folder, *words, program="supercharger"):
    command = [sys.executable, "-m", program, *words, "--json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


class Site(ExitStack):
    def __init__(self, rig, inputs, name, folder):
        super().__init__()
        self.rig, self.folder, self.file = rig, folder, f"{name}.toml"
        shutil.copytree(inputs, folder, dirs_exist_ok=True)
        text = (inputs / self.file).read_text()
        (folder / self.file).write_text(text.replace("127.0.0.1:9559", rig.address))
        self.plan = json.loads((inputs / f"{name}.json").read_text())
        self.neighbours = {}
        self._daemon = None
        self._epoch = 0
        rig.namespace.ip(f"address add {CONTROLLER}/16 dev lo")
        # The whole subnet is the kernel's now, and it would answer ARP on the switch's wires.
        with rig.namespace.entered():
            Path("/proc/sys/net/ipv4/conf/all/arp_ignore").write_text("8")
        rig.client.close()

    # The controller

    def start(self):
        with self.rig.namespace.entered(), (self.folder / "log").open("a") as log:
            self._daemon = subprocess.Popen(
                [sys.executable, "-m", "supercharger", "run", self.file],
                cwd=self.folder,
                env=os.environ | {"STATE_DIRECTORY": str(self.folder)},
                stdout=log,
                stderr=log,
            )
        self.callback(self._daemon.wait)
        self.callback(self._daemon.kill)
        self.wait("the switch", self.in_step)

    def stop(self):
        """The switch goes on forwarding."""
        self.wait("the switch", self.in_step)
        self._daemon.terminate()
        assert self._daemon.wait(_PATIENCE_S) == 0, self.log

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def ask(self, *words):
        return inside.ask(self.folder / "control.sock", *words)

    def wait(self, what, condition):
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            running = self._daemon.poll() is None and time.monotonic() < deadline
            assert running, f"waited in vain for {what}\n{self.log}"
            time.sleep(0.1)

    def in_step(self):
        values = {s.name: s.value for family in self.metrics() for s in family.samples}
        connected = values.get("supercharger_switch_connected")
        return connected and not values["supercharger_pending_writes"]

    def metrics(self):
        with self._socket() as connection:
            if connection.connect_ex(_METRICS):
                return []
            connection.sendall(b"GET /metrics HTTP/1.0\r\nConnection: close\r\n\r\n")
            with connection.makefile("rb") as stream:
                page = stream.read().partition(b"\r\n\r\n")[2]
        return list(text_string_to_metric_families(page.decode()))

    def _socket(self, kind=socket.SOCK_STREAM):
        with self.rig.namespace.entered():
            return socket.socket(type=kind)

    # The neighbours

    def send_tables(self, leaving_out=()):
        """`leaving_out` has pairs of a neighbour's name and a prefix."""
        for name, host in self.plan["hosts"].items():
            connection = self.enter_context(self._socket())
            connection.bind((host["address"], 0))
            connection.connect((CONTROLLER, 179))
            neighbour = self.neighbours[name] = Neighbour(connection, host["asn"])
            self.wait(f"a session with {name}", neighbour.up.is_set)
            for route in host["routes"]:
                prefixes = [p for p in route["prefixes"] if (name, p) not in leaving_out]
                neighbour.announce(prefixes, route["path"])
            neighbour.end_of_rib()
        everyone = self.neighbours.values()
        self.wait("End-of-RIB", lambda: all(n.first_table is not None for n in everyone))

    def play(self):
        """Reach the state that is recorded: Swift has rerouted, and the cache is full."""
        plan = self.plan
        self.start()
        self.send_tables()
        for name, address in plan["flows"]:
            record = struct.pack("!4x4s8xII24x", socket.inet_aton(address), 1, 1000)
            with self._socket(socket.SOCK_DGRAM) as exporter:
                exporter.bind((plan["hosts"][name]["address"], 0))
                exporter.sendto(struct.pack("!HH20x", 5, 1) + record, (CONTROLLER, 10123))
        self.wait("tags with detours", self._has_detours)
        for name, prefixes in plan["withdrawn"].items():
            self.neighbours[name].withdraw(prefixes)
        self.wait("a reroute", self._has_rerouted)
        self.wait("the cache", self._cache_is_still)

    def _has_detours(self):
        tags = self.ask("show", "tags")["tags"]
        owners = {tag["router"] for tag in tags if tag["prefixes"] and tag["detours"]}
        return owners >= set(self.plan["senders"]) and self.in_step()

    def _has_rerouted(self):
        reroutes = self.ask("show", "reroutes")["reroutes"]
        return any(reroute["installed_after_ms"] is not None for reroute in reroutes)

    def _cache_is_still(self):
        def caches():
            return self.ask("show", "cache")["caches"]

        def rounds():
            return min((cache["rounds"] for cache in caches()), default=float("inf"))

        before, done = [cache["changes"] for cache in caches()], rounds()
        self.wait("two rounds", lambda: rounds() >= done + 2)
        return before == [cache["changes"] for cache in caches()]

    # The switch, while no controller runs

    @contextmanager
    def switch(self):
        """The rig's client, as the primary, with the P4Info that the switch has now."""
        self._epoch += 100
        with self.rig.connect(self._epoch << 64) as client:
            self.rig.client = client
            request = p4r.GetForwardingPipelineConfigRequest()
            if self._daemon:
                self.loaded = client.stub.GetForwardingPipelineConfig(request).config
                client.p4info = self.loaded.p4info
            yield client

    def tag_for(self, sender, next_hop):
        """Ask by ARP, as a router does."""
        host = self.plan["hosts"][sender]
        asking = ARP(hwsrc=host["mac"], psrc=host["address"], pdst=next_hop)
        frame = Ether(src=host["mac"], dst="ff:ff:ff:ff:ff:ff") / asking
        frames = map(Ether, self.rig.exchange(host["port"], frame).get(host["port"], ()))
        replies = (f[ARP] for f in frames if ARP in f and f[ARP].op == 2)
        return next((reply.hwsrc for reply in replies if reply.psrc == next_hop), None)

    def exit_for(self, sender, tag, address, udp_port):
        """The port and the MAC that a packet leaves with, or None."""
        host = self.plan["hosts"][sender]
        packet = IP(src="192.0.2.1", dst=address) / UDP(sport=9, dport=udp_port) / _PAYLOAD
        out = self.rig.exchange(host["port"], Ether(src=host["mac"], dst=tag) / packet)
        exits = [
            f"port {port} to {frame[:6].hex(':')}"
            for port in self.rig.wires
            for frame in out.get(port, ())
            if _PAYLOAD in frame
        ]
        return " and ".join(exits) or None

    def forwarding(self, next_hops):
        """For each sender's virtual next hops: the tag, and where each of the probes goes."""
        found = {}
        for sender, addresses in next_hops.items():
            for next_hop in addresses:
                tag = self.tag_for(sender, next_hop)
                probes = self.plan["probes"] if tag else ()
                exits = {f"{a}:{port}": self.exit_for(sender, tag, a, port) for a, port in probes}
                found.setdefault(sender, {})[next_hop] = {"tag": tag} | exits
        return found
