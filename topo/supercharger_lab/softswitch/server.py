"""The P4Runtime service."""

import gc
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_code, rpc_status
from grpc import ServicerContext, StatusCode

from supercharger.errors import RunError
from supercharger_lab.infra.switches import CPU_PORT, DEVICE_ID
from supercharger_lab.softswitch.arbitration import MAX_CONTROLLERS, Arbiter, Outbox
from supercharger_lab.softswitch.datapath import Datapath
from supercharger_lab.softswitch.device import Device
from supercharger_lab.softswitch.status import Refusal, invalid, unimplemented

SetConfig = p4r.SetForwardingPipelineConfigRequest
GetConfig = p4r.GetForwardingPipelineConfigRequest

_API_VERSION = "1.3.0"
_ENTITIES_PER_TURN = 64
_ENTITIES_PER_RESPONSE = 1024
_MAX_WAITING_PACKET_INS = 4096


def start(
    datapath: Datapath, address: str, credentials: grpc.ServerCredentials | None = None
) -> grpc.Server:
    server = grpc.server(
        ThreadPoolExecutor(4 * MAX_CONTROLLERS),
        # With gRPC's default, a second switch would silently share the first one's port.
        options=[("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", 256 << 20)],
    )
    p4r_grpc.add_P4RuntimeServicer_to_server(Service(datapath), server)
    try:
        if credentials:
            server.add_secure_port(address, credentials)
        else:
            server.add_insecure_port(address)
    except RuntimeError as error:
        keys = " Does the key fit the certificate?" if credentials else ""
        raise RunError(f"cannot listen on {address}. Is another switch running?{keys}") from error
    server.start()
    return server


@contextmanager
def _answering(context: ServicerContext) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        context.abort(refusal.code, str(refusal))


def _in_turns(steps: Iterator[None]) -> Iterator[None]:
    return islice(steps, _ENTITIES_PER_TURN - 1, None, _ENTITIES_PER_TURN)


def _check_device(device_id: int) -> None:
    if device_id != DEVICE_ID:
        raise Refusal(StatusCode.NOT_FOUND, f"this is device {DEVICE_ID}, not {device_id}")


class Service(p4r_grpc.P4RuntimeServicer):
    def __init__(self, datapath: Datapath) -> None:
        self._datapath = datapath
        self._arbiter = Arbiter()
        self._device: Device | None = None
        datapath.attach_cpu(self._packet_in)

    def _configured(self, device_id: int) -> Device:
        _check_device(device_id)
        if self._device is None:
            # Clients recognise this error by BMv2's wording.
            message = "No forwarding pipeline config set for this device"
            raise Refusal(StatusCode.FAILED_PRECONDITION, message)
        return self._device

    def _authorise(self, request: p4r.WriteRequest | SetConfig) -> None:
        _check_device(request.device_id)
        self._arbiter.authorise(request.election_id if request.HasField("election_id") else None)

    def Capabilities(
        self, request: p4r.CapabilitiesRequest, context: ServicerContext
    ) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version=_API_VERSION)

    def Write(self, request: p4r.WriteRequest, context: ServicerContext) -> p4r.WriteResponse:
        refusals: dict[int, Refusal] = {}

        def apply(device: Device) -> Iterator[None]:
            for position, update in enumerate(request.updates):
                try:
                    device.write(update.type, update.entity)
                except Refusal as refusal:
                    refusals[position] = refusal.with_traceback(None)
                yield

        with _answering(context):
            self._authorise(request)
            device = self._configured(request.device_id)
            if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
                raise unimplemented("atomic writes")
            self._datapath.run(_in_turns(apply(device)))
            if refusals:
                status = _batch_status(refusals, len(request.updates))
                details = (("grpc-status-details-bin", status.SerializeToString()),)
                context.set_trailing_metadata(details)
                raise Refusal(StatusCode.UNKNOWN, status.message)
        return p4r.WriteResponse()

    def Read(
        self, request: p4r.ReadRequest, context: ServicerContext
    ) -> Iterator[p4r.ReadResponse]:
        def fill(response: p4r.ReadResponse, entities: Iterator[p4r.Entity]) -> Iterator[None]:
            for entity in islice(entities, _ENTITIES_PER_RESPONSE):
                response.entities.append(entity)
                yield

        with _answering(context):
            device = self._configured(request.device_id)
            entities = chain.from_iterable(map(device.read, request.entities))
            while True:
                response = p4r.ReadResponse()
                self._datapath.run(_in_turns(fill(response, entities)))
                yield response
                if len(response.entities) < _ENTITIES_PER_RESPONSE:
                    return

    def SetForwardingPipelineConfig(
        self, request: SetConfig, context: ServicerContext
    ) -> p4r.SetForwardingPipelineConfigResponse:
        with _answering(context):
            self._authorise(request)
            action = request.action
            if action == SetConfig.UNSPECIFIED:
                raise invalid("the request has no action")
            if action == SetConfig.RECONCILE_AND_COMMIT:
                # On BMv2 it fails for our pipeline, so no controller may come to rely on it.
                raise unimplemented("RECONCILE_AND_COMMIT")
            if action == SetConfig.COMMIT:
                device = self._configured(request.device_id)
            else:
                device = Device(request.config, self._datapath.transmit)
            if action != SetConfig.VERIFY:
                self._device = device
            if action not in (SetConfig.VERIFY, SetConfig.VERIFY_AND_SAVE):
                self._datapath.receive = device.program.receive
                self._datapath.begin_turn = device.program.begin_turn
                gc.collect()  # The old program's tables hang on a cycle through its globals.
        return p4r.SetForwardingPipelineConfigResponse()

    def GetForwardingPipelineConfig(
        self, request: GetConfig, context: ServicerContext
    ) -> p4r.GetForwardingPipelineConfigResponse:
        with _answering(context):
            config = self._configured(request.device_id).config
        response = p4r.GetForwardingPipelineConfigResponse(config=config)
        if request.response_type not in (GetConfig.ALL, GetConfig.P4INFO_AND_COOKIE):
            response.config.ClearField("p4info")
        if request.response_type not in (GetConfig.ALL, GetConfig.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        return response

    def StreamChannel(
        self, request_iterator: Iterator[p4r.StreamMessageRequest], context: ServicerContext
    ) -> Iterator[p4r.StreamMessageResponse]:
        outbox = Outbox()
        threading.Thread(target=self._listen, args=(request_iterator, outbox), daemon=True).start()
        while (message := outbox.get()) is not None:
            if isinstance(message, Refusal):
                context.abort(message.code, str(message))
            yield message

    def _listen(self, requests: Iterator[p4r.StreamMessageRequest], outbox: Outbox) -> None:
        ending = None
        try:
            for request in requests:
                if request.HasField("arbitration"):
                    _check_device(request.arbitration.device_id)
                    self._arbiter.claim(outbox, U128.decode(request.arbitration.election_id))
                elif request.HasField("packet") and outbox is self._arbiter.primary:
                    # BMv2 drops a malformed packet-out without a word, too.
                    with suppress(Refusal):
                        self._datapath.run(_in_turns(self._packet_out(request.packet)))
        except Refusal as refusal:
            ending = refusal
        except grpc.RpcError:
            pass  # The controller has gone.
        finally:
            self._arbiter.leave(outbox)
            outbox.put(ending)

    def _packet_out(self, packet: p4r.PacketOut) -> Iterator[None]:
        self._datapath.receive(CPU_PORT, self._configured(DEVICE_ID).packets.packet_out(packet))
        yield

    def _packet_in(self, frame: bytes) -> None:
        primary, device = self._arbiter.primary, self._device
        # A controller that hangs loses packet-ins; it must not fill the switch's memory.
        if primary is None or device is None or primary.qsize() >= _MAX_WAITING_PACKET_INS:
            return
        if (packet := device.packets.packet_in(frame)) is not None:
            primary.put(p4r.StreamMessageResponse(packet=packet))


def _batch_status(refusals: dict[int, Refusal], updates: int) -> rpc_status.Status:
    """P4Runtime's report on a batch: one error per update, in order, OK for those that worked."""
    status = rpc_status.Status(code=rpc_code.UNKNOWN)
    status.message = f"{len(refusals)} of {updates} updates failed"
    for position in range(updates):
        error = p4r.Error()
        if refusal := refusals.get(position):
            error.canonical_code, error.message = refusal.code.value[0], str(refusal)
        status.details.add().Pack(error)
    return status
