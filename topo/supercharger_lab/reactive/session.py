"""P4Runtime for the reactive program: one session with one switch, as its only controller."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

import finsy
import grpc
from finsy.proto import U128, p4r, p4r_grpc

from supercharger import pipelines
from supercharger_lab.infra.switches import DEVICE_ID
from supercharger_lab.reactive.applications import PacketIn, PacketOut, Rule

SOURCE = Path(__file__).with_name("reactive.p4")
FAULTS = (grpc.RpcError, ConnectionError, asyncio.InvalidStateError)
"""What a session raises when its switch refuses a call or is gone."""

_EVERY_PORT_GROUP = 1
_US: dict[str, Any] = {"device_id": DEVICE_ID, "election_id": U128.encode(1)}


class Session:
    def __init__(self, switch: int, socket: Path, pipeline: pipelines.Pipeline) -> None:
        self._switch = switch
        self._pipeline = pipeline
        self._schema = finsy.P4Schema(pipeline.p4info)
        self._channel = grpc.aio.insecure_channel(f"unix:{socket}")
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._stream = self._stub.StreamChannel()

    async def close(self) -> None:
        await self._channel.close()

    async def start(self, ports: Iterable[int]) -> None:
        """Load the program into a new switch, with these ports to flood to."""
        claim = p4r.MasterArbitrationUpdate(**_US)
        await self._stream.write(p4r.StreamMessageRequest(arbitration=claim))
        await self._receive()
        request = p4r.SetForwardingPipelineConfigRequest(**_US)
        request.action = request.VERIFY_AND_COMMIT
        request.config.p4info.CopyFrom(self._pipeline.p4info)
        request.config.p4_device_config = self._pipeline.device_config
        await self._stub.SetForwardingPipelineConfig(request)
        group = finsy.P4MulticastGroupEntry(_EVERY_PORT_GROUP, replicas=list(ports))
        await self._write(p4r.Update.INSERT, group.encode(self._schema))

    async def packet_in(self) -> PacketIn:
        while not (response := await self._receive()).HasField("packet"):
            pass
        packet = response.packet
        return PacketIn(self._switch, int.from_bytes(packet.metadata[0].value), packet.payload)

    async def packet_out(self, out: PacketOut) -> None:
        packet = finsy.P4PacketOut(out.frame, leave_by=out.port, arrived_on=out.arrived_on)
        await self._stream.write(packet.encode_update(self._schema))

    async def install(self, rule: Rule) -> None:
        """One write. Its reply comes once the rule is in force, as a barrier's does."""
        match = {"src": rule.source, "dst": rule.destination}
        if rule.ether_type is not None:
            match["ether_type"] = rule.ether_type
        entry = finsy.P4TableEntry(
            "flow",
            match=finsy.P4TableMatch(match),
            action=finsy.P4TableAction("output", port=rule.port),
            priority=1,
        )
        await self._write(p4r.Update.INSERT, entry.encode(self._schema))

    async def take_rules_out(self) -> int:
        """Delete every rule that the switch holds, and say how many there were."""
        query = finsy.P4TableEntry("flow").encode(self._schema)
        responses: AsyncIterator[p4r.ReadResponse] = self._stub.Read(
            p4r.ReadRequest(device_id=DEVICE_ID, entities=[query])
        )
        rules = [rule async for response in responses for rule in response.entities]
        for rule in rules:
            await self._write(p4r.Update.DELETE, rule)
        return len(rules)

    async def _receive(self) -> p4r.StreamMessageResponse:
        response = await self._stream.read()
        if not isinstance(response, p4r.StreamMessageResponse):
            raise ConnectionError(f"switch s{self._switch + 1} closed the stream")
        return response

    async def _write(self, kind: p4r.Update.Type.ValueType, entity: p4r.Entity) -> None:
        await self._stub.Write(
            p4r.WriteRequest(updates=[p4r.Update(type=kind, entity=entity)], **_US)
        )
