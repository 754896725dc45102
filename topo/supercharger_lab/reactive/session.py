"""P4Runtime for the reactive program: one session with one switch."""

from collections.abc import AsyncIterator, Iterable
from pathlib import Path

import finsy
from finsy.proto import p4r

from supercharger import config, pipelines
from supercharger.switch.client import CALL_TIMEOUT_S, Client
from supercharger_lab.reactive.applications import PacketIn, PacketOut, Rule
from supercharger_lab.switches import DEVICE_ID

SOURCE = Path(__file__).with_name("reactive.p4")

_EVERY_PORT_GROUP = 1


class Program:
    def __init__(self) -> None:
        self.pipeline = pipelines.read(SOURCE.parent, SOURCE.stem)
        self.schema = finsy.P4Schema(self.pipeline.p4info)


class Session(Client):
    def __init__(self, switch: int, grpc: str, program: Program) -> None:
        super().__init__(config.Switch.model_construct(grpc=grpc, device_id=DEVICE_ID), 1)
        self._switch = switch
        self._pipeline = program.pipeline
        self._schema = program.schema

    async def reset(self, ports: Iterable[int]) -> None:
        """Leave the switch with the program, no rule, and these ports to flood to."""
        await self.arbitrate()
        if await self.loaded_pipeline():
            # Loading it again would not do: BMv2 keeps the group's ports, and would flood twice.
            for rule in await self.rules():
                await self._write(p4r.Update.DELETE, rule)
            return
        await self.load_pipeline(self._pipeline)
        group = finsy.P4MulticastGroupEntry(_EVERY_PORT_GROUP, replicas=list(ports))
        await self._write(p4r.Update.INSERT, group.encode(self._schema))

    async def packet_ins(self) -> AsyncIterator[PacketIn]:
        async for packet in self.packets():
            yield PacketIn(self._switch, int.from_bytes(packet.metadata[0].value), packet.payload)

    async def packet_out(self, out: PacketOut) -> None:
        packet = finsy.P4PacketOut(out.frame, leave_by=out.port, arrived_on=out.arrived_on)
        await self.send_packet(packet.encode_update(self._schema).packet)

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

    async def rules(self) -> list[p4r.Entity]:
        query = finsy.P4TableEntry("flow").encode(self._schema)
        return [entry async for entry in self.read([[query]])]

    async def _write(self, kind: p4r.Update.Type.ValueType, entity: p4r.Entity) -> None:
        request = p4r.WriteRequest(device_id=self._device, election_id=self._election)
        request.updates.add(type=kind, entity=entity)
        await self._stub.Write(request, timeout=CALL_TIMEOUT_S)
