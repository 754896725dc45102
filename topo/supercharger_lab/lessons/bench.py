"""The embedded switch inside this process: the real pipeline and real frames, with no root."""

from collections.abc import Iterable

import finsy
from finsy.proto import p4r

from supercharger.core.dataplane.entries import DropReason
from supercharger.errors import InputError
from supercharger.model.addresses import Address, parse_address, parse_mac
from supercharger.pipelines import Pipeline
from supercharger_lab.addresses import PEERS, ROUTER
from supercharger_lab.infra.switches import CPU_PORT
from supercharger_lab.lessons.arrivals import DISCARD_PORT
from supercharger_lab.lessons.entries import Line
from supercharger_lab.prompt import frames
from supercharger_lab.softswitch.device import Device
from supercharger_lab.softswitch.status import Refusal

_ARP_SENDER_MAC = slice(22, 28)


class Bench:
    def __init__(self, pipeline: Pipeline) -> None:
        config = p4r.ForwardingPipelineConfig(
            p4info=pipeline.p4info, p4_device_config=pipeline.device_config
        )
        self._sent: list[tuple[int, bytes]] = []
        self._device = Device(config, lambda port, frame: self._sent.append((port, frame)))
        self._schema = finsy.P4Schema(pipeline.p4info)

    def insert(self, lines: Iterable[Line]) -> None:
        self._write(p4r.Update.INSERT, lines)

    def modify(self, lines: Iterable[Line]) -> None:
        self._write(p4r.Update.MODIFY, lines)

    def fate(self, virtual_next_hop: str, address: Address, port: int = DISCARD_PORT) -> str:
        """Ask by ARP and send, as the router does. Returns a peer's name, or what went wrong."""
        replies = dict(self.send(frames.arp_request(ROUTER, parse_address(virtual_next_hop))))
        if ROUTER.port not in replies:
            return f"no ARP reply for {virtual_next_hop}"
        tag = int.from_bytes(replies[ROUTER.port][_ARP_SENDER_MAC])
        return self.outcome(frames.datagram(ROUTER, tag, address, port))

    def outcome(self, sent: bytes, port: int = ROUTER.port) -> str:
        """The peer that gets this frame, or what becomes of it."""
        before = self._drops()
        for number, frame in self.send(sent, port):
            if number == CPU_PORT:
                continue
            for peer in PEERS:
                if (number, int.from_bytes(frame[:6])) == (peer.port, parse_mac(peer.mac)):
                    return peer.name
            return f"sent out of port {number} to {frame[:6].hex(':')}, where no peer takes it"
        reasons = (DropReason(n) for n, count in enumerate(self._drops()) if count > before[n])
        return next((f"dropped as {reason.name.lower()}" for reason in reasons), "sent nowhere")

    def send(self, frame: bytes, port: int = ROUTER.port) -> list[tuple[int, bytes]]:
        self._sent.clear()
        self._device.program.receive(port, frame)
        return self._sent.copy()

    def _drops(self) -> list[int]:
        cells = self._device.read(finsy.P4CounterEntry("drops").encode(self._schema))
        return [cell.counter_entry.data.packet_count for cell in cells]

    def _write(self, kind: int, lines: Iterable[Line]) -> None:
        for place, entry in lines:
            try:
                self._device.write(kind, entry.encode(self._schema))
            except (Refusal, ValueError, TypeError) as error:
                raise InputError(f"{place}: {error}") from None
