"""One P4Runtime connection: the calls, and nothing about when to make them."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from typing import Any

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_code, rpc_status

from supercharger import config
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import Entries, Result, Write, no_entries
from supercharger.model.addresses import Address
from supercharger.pipelines import Pipeline
from supercharger.switch import targets, tls
from supercharger.switch.codec import Codec
from supercharger.switch.sliced_read import pieces
from supercharger.switch.stratum_metadata import MetadataStore, Outcome, Step

EPOCH = 1 << 64
"""A primary's election id is a multiple of this, raised with each claim, plus its address."""

CALL_TIMEOUT_S = 10
LONG_TIMEOUT_S = 120
"""For loading a pipeline, and for reading a table of a million entries."""

_OPTIONS = (
    # BMv2 answers a read in one message, and a batch's errors travel in the trailers.
    ("grpc.max_receive_message_length", -1),
    ("grpc.max_send_message_length", -1),
    ("grpc.max_metadata_size", 1 << 22),
)
_RESULTS: dict[int, Result] = {
    rpc_code.OK: Result.DONE,
    rpc_code.ALREADY_EXISTS: Result.EXISTS,
    rpc_code.NOT_FOUND: Result.MISSING,
}


class SwitchError(Exception):
    """The connection is of no more use."""


class Displaced(Exception):
    """Another controller has claimed the switch with a higher election id."""


FAULTS = (SwitchError, grpc.aio.AioRpcError, TimeoutError)


class Client:
    def __init__(self, settings: config.Switch) -> None:
        self._device = targets.device_id(settings)
        # Stratum ends a stream that has no election id.
        self._humblest = 1 if targets.on_stratum(settings) else None
        self._metadata = MetadataStore()
        self._election = U128.encode(0)
        self._highest = 0
        self._taken = False
        self._channel = tls.open_channel(settings.grpc, settings.tls, *_OPTIONS)
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._stream = self._stub.StreamChannel()
        self._read: Any = self._channel.unary_stream(
            "/p4.v1.P4Runtime/Read", p4r.ReadRequest.SerializeToString
        )

    async def close(self) -> None:
        await self._channel.close()

    async def look_on(self, any_controller: bool = False) -> int | None:
        """Join with an election id below any of ours. Returns the primary's, if any.

        Other programs use small ids. With `any_controller`, we displace none of those either.
        """
        if any_controller:
            await self._bid(self._humblest)
            return self._highest if self._taken else None
        return await self._bid(secrets.randbits(63) + 1)

    async def claim(self, address: Address) -> None:
        """Become the primary, with an id above every earlier one. Call `look_on` first."""
        election_id = (self._highest // EPOCH + 1) * EPOCH + address
        await self._bid(election_id)
        # An update from before our bid may still be on its way.
        async with asyncio.timeout(CALL_TIMEOUT_S):
            while self._highest < election_id:
                await self.next_primary()
        if self._highest > election_id:
            raise Displaced

    async def _bid(self, election_id: int | None) -> int | None:
        self._election = U128.encode(election_id or 0)
        request = p4r.StreamMessageRequest()
        request.arbitration.device_id = self._device
        if election_id is not None:
            request.arbitration.election_id.CopyFrom(self._election)
        async with asyncio.timeout(CALL_TIMEOUT_S):
            await self._send(request)
            return await self.next_primary()

    async def next_primary(self) -> int | None:
        """Wait for the switch's next word on who its primary is."""
        while not (response := await self._receive()).HasField("arbitration"):
            pass
        self._highest = U128.decode(response.arbitration.election_id)
        # BMv2 calls whoever has the highest id the primary, even if that is only looking on.
        self._taken = response.arbitration.status.code == rpc_code.ALREADY_EXISTS
        return self._highest if self._taken and self._highest >= EPOCH else None

    async def _send(self, request: p4r.StreamMessageRequest) -> None:
        try:
            await self._stream.write(request)
        except asyncio.InvalidStateError:
            raise SwitchError(await self._stream.details() or "the stream has closed") from None

    async def _receive(self) -> p4r.StreamMessageResponse:
        response = await self._stream.read()
        if not isinstance(response, p4r.StreamMessageResponse):
            raise SwitchError("it closed the stream")
        return response

    async def packets(self, refused: Callable[[str], None]) -> AsyncIterator[p4r.PacketIn]:
        """`refused` gets the switch's words about a packet of ours that it did not send."""
        while True:
            response = await self._receive()
            if response.HasField("packet"):
                yield response.packet
            elif response.HasField("error"):
                refused(response.error.message or f"error {response.error.canonical_code}")
            elif response.arbitration.status.code != rpc_code.OK:
                raise Displaced

    async def send_packet(self, packet: p4r.PacketOut) -> None:
        await self._send(p4r.StreamMessageRequest(packet=packet))

    async def loaded_pipeline(self) -> p4r.ForwardingPipelineConfig | None:
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self._device,
            response_type=p4r.GetForwardingPipelineConfigRequest.P4INFO_AND_COOKIE,
        )
        try:
            response = await self._stub.GetForwardingPipelineConfig(request, timeout=CALL_TIMEOUT_S)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.FAILED_PRECONDITION:
                return None
            raise
        return response.config if response.config.p4info.tables else None

    async def load_pipeline(self, pipeline: Pipeline) -> None:
        """This empties every table."""
        if await self.loaded_pipeline():
            await self._clear_replication()
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self._device,
            election_id=self._election,
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
        )
        request.config.p4info.CopyFrom(pipeline.p4info)
        request.config.p4_device_config = pipeline.device_config
        request.config.cookie.cookie = targets.cookie(pipeline)
        await self._stub.SetForwardingPipelineConfig(request, timeout=LONG_TIMEOUT_S)
        self._metadata = MetadataStore()

    async def _clear_replication(self) -> None:
        """BMv2 keeps the ports of its groups through a load, unseen, and adds new ones to them."""
        request = p4r.WriteRequest(device_id=self._device, election_id=self._election)
        for kind in "multicast_group_entry", "clone_session_entry":
            wanted = p4r.Entity()
            getattr(wanted.packet_replication_engine_entry, kind).SetInParent()
            async for entity in self.read([[wanted]]):
                request.updates.add(type=p4r.Update.DELETE, entity=entity)
        if request.updates:
            await self._stub.Write(request, timeout=CALL_TIMEOUT_S)

    async def read(self, calls: Iterable[Sequence[p4r.Entity]]) -> AsyncIterator[p4r.Entity]:
        """Each item is what one call asks for."""
        for wanted in calls:
            request = p4r.ReadRequest(device_id=self._device, entities=wanted)
            async for response in self._read(request, timeout=LONG_TIMEOUT_S):
                for piece in pieces(response):
                    for entity in piece.entities:
                        yield entity
                    await asyncio.sleep(0)

    async def read_entries(self, codec: Codec, tables: Iterable[Table] = Table) -> Entries:
        found = no_entries()
        shared: dict[Action, Action] = {}
        # A large table has no metadata, so a read of it alone would find no owner for any.
        noted = not all(table.too_large_to_audit for table in tables)
        if noted:
            self._metadata.begin_read()
        async for entity in self.read([wanted] for wanted in codec.wildcards(tables)):
            if entry := codec.decode(entity):
                table, key, action = entry
                found[table][key] = shared.setdefault(action, action)
                if table in codec.meters:
                    self._metadata.saw(codec, (table, key), entity.table_entry)
        if noted and codec.notes is not None:
            wanted = p4r.Entity(table_entry=p4r.TableEntry(table_id=codec.notes.preamble.id))
            keys = [codec.decode_note(entity.table_entry) async for entity in self.read([[wanted]])]
            self._metadata.end_read(found, keys)
        return found

    async def sweep(self, codec: Codec) -> None:
        """After reading every table that has notes: remove the notes that have lost their entry."""
        request = p4r.WriteRequest(device_id=self._device, election_id=self._election)
        self._metadata.sweep(codec, request)
        if request.updates:
            await self._write(request)

    def write(self, codec: Codec, writes: Sequence[Write]) -> Awaitable[list[Outcome]]:
        """Start a batch now. The outcome of each write, with the switch's words, comes later."""
        request = p4r.WriteRequest(device_id=self._device, election_id=self._election)
        if codec.notes is not None:
            steps = [self._metadata.plan(codec, write, request) for write in writes]
            return self._settle(steps, self._write(request))
        for write in writes:
            codec.encode(write, request.updates.add())
        return self._write(request)

    def _write(self, request: p4r.WriteRequest) -> Awaitable[list[Outcome]]:
        return _outcomes(self._stub.Write(request, timeout=CALL_TIMEOUT_S), len(request.updates))

    async def _settle(self, steps: list[Step], call: Awaitable[list[Outcome]]) -> list[Outcome]:
        return self._metadata.settle(steps, await call)


async def _outcomes(call: Awaitable[object], count: int) -> list[Outcome]:
    try:
        await call
    except grpc.aio.AioRpcError as error:
        trailer = (error.trailing_metadata() or grpc.aio.Metadata()).get("grpc-status-details-bin")
        details = rpc_status.Status.FromString(trailer).details if type(trailer) is bytes else ()
        if len(details) != count:
            raise
        errors = [p4r.Error.FromString(detail.value) for detail in details]
        return [(_RESULTS.get(e.canonical_code, Result.REFUSED), e.message) for e in errors]
    return [(Result.DONE, "")] * count
