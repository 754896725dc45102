"""A switch in a namespace of its own, with a wire on each port and a controller."""

import itertools
import socket
import struct
import subprocess
import tempfile
from contextlib import ExitStack

from supercharger_lab.infra import switches
from supercharger_lab.infra.switches import CPU_PORT
from tests.needs import needs_root, needs_switch
from tests.netns import Namespace
from tests.pipeline.client import PATIENCE, Client, group, session, status

KINDS = ["embedded", "bmv2"]
PORTS = (1, 2, 3, 4)
ELECTION_ID = 100

_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING, _VLAN_VALID = 263, 8, 23, 0x10
_MARKER_MAC = bytes.fromhex("00005e0053ff")
MARKER = b"the rig's marker "


def started(kind):
    """The body of a fixture: a running Rig, or a skip."""
    needs_root()
    needs_switch(kind)
    with Rig(kind) as rig:
        yield rig


class Rig(ExitStack):
    """Port N is the interface `portN`, and the test holds its other end, `wireN`."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self._markers = itertools.count()
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def _start(self):
        self.namespace = Namespace()
        self.callback(self.namespace.close)
        for port in PORTS:
            self.namespace.veth(f"port{port}", f"wire{port}")
        # gRPC connects from threads of its own, outside the namespace; a Unix socket crosses it.
        self.address = f"unix:{self.enter_context(tempfile.TemporaryDirectory())}/grpc"
        command = switches.command(self.kind, {n: f"port{n}" for n in PORTS}, self.address)
        self.process = self.namespace.popen(command, stdout=subprocess.DEVNULL)
        self.callback(self.process.wait)
        self.callback(self.process.kill)
        self.wires = {port: self.enter_context(self._wire(port)) for port in PORTS}
        self.client = self.enter_context(Client(self.address, ELECTION_ID))

    def _wire(self, port):
        with self.namespace.entered():
            wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        wire.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        wire.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        wire.bind((f"wire{port}", 3))
        wire.settimeout(PATIENCE)
        return wire

    def connect(self, election_id=None):
        """Another controller."""
        return Client(self.address, election_id, self.client.p4info)

    def reset(self, pipeline):
        """Start afresh with `pipeline`."""
        client = self.client
        # BMv2's replication engine keeps its groups when the pipeline changes.
        if status(client.read, group(0)) == "OK":
            client.delete(*client.read(group(0)), *client.read(session(0)))
        client.install(pipeline)

    def exchange(self, port, *frames, vlan=0):
        """Send frames into `port`, and return what comes out, as {port: [frame, ...]}.

        Packet-ins are under CPU_PORT, as (ingress port, frame). Nothing here waits for a time:
        a marker follows the frames through every queue. With Supercharger's pipeline that needs
        clone session 1. Keep to 16 frames a call, as BMv2's capture buffer is small.
        On a trunk, the marker needs the `vlan` of a link.
        """
        marker = self._marker()
        if vlan:
            marker = marker[:12] + b"\x81\x00" + vlan.to_bytes(2) + marker[12:]
        for frame in (*frames, marker):
            self.wires[port].send(bytes(frame))
        if not self.client.p4info.controller_packet_metadata:
            return self._collect(marker, PORTS)  # The test program copies it to every port.
        early = self._collect(marker, [CPU_PORT])
        late = self.settle()
        packet_ins = early.get(CPU_PORT, []) + late.get(CPU_PORT, [])
        return late | ({CPU_PORT: packet_ins} if packet_ins else {})

    def settle(self):
        """What has come out, once all that the switch has taken in has left it."""
        marker = self._marker()
        for port in (*PORTS, CPU_PORT):
            self.client.packet_out(marker, egress_port=port)
        return self._collect(marker, (*PORTS, CPU_PORT))

    def _marker(self):
        arp = b"\x08\x06" + bytes(28)
        return b"\xff" * 6 + _MARKER_MAC + arp + MARKER + next(self._markers).to_bytes(4)

    def _collect(self, marker, ports):
        found = {}
        for port in ports:
            while True:
                frame, item = self._next(port)
                if frame.endswith(marker):
                    break
                if MARKER not in frame:
                    found.setdefault(port, []).append(item)
        return found

    def _next(self, port):
        if port == CPU_PORT:
            packet = self.client.packets.get(timeout=PATIENCE)
            return packet.payload, (int.from_bytes(packet.metadata[0].value), packet.payload)
        frame, ((_, _, auxiliary),), _, _ = self.wires[port].recvmsg(65536, 64)
        flags, tag, ether_type = struct.unpack("=I12xHH", auxiliary)
        if flags & _VLAN_VALID:
            frame = frame[:12] + struct.pack("!HH", ether_type, tag) + frame[12:]
        return frame, frame
