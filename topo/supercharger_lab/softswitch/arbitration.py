"""Which controller is the primary. As on BMv2: the highest election id that is connected."""

import threading
from queue import SimpleQueue

from finsy.proto import U128, p4r, rpc_code
from grpc import StatusCode

from supercharger_lab.infra.switches import DEVICE_ID
from supercharger_lab.softswitch.status import Refusal, invalid

# What a stream is to send next: a message, the error that ends it, or None for a clean end.
Outbox = SimpleQueue[p4r.StreamMessageResponse | Refusal | None]

MAX_CONTROLLERS = 16


class Arbiter:
    def __init__(self) -> None:
        self.primary: Outbox | None = None
        self._ids: dict[Outbox, int] = {}
        self._lock = threading.Lock()

    def claim(self, stream: Outbox, election_id: int) -> None:
        with self._lock:
            if self._ids.get(stream) == election_id:
                return
            if stream not in self._ids and len(self._ids) >= MAX_CONTROLLERS:
                raise Refusal(StatusCode.RESOURCE_EXHAUSTED, "too many controllers")
            if election_id in self._ids.values():
                raise invalid(f"another controller has the election id {election_id}")
            self._ids[stream] = election_id
            self._elect([stream])

    def leave(self, stream: Outbox) -> None:
        with self._lock:
            if self._ids.pop(stream, None) is not None:
                self._elect([])

    def authorise(self, election_id: p4r.Uint128 | None) -> None:
        """Only the primary may write; while nobody is connected, so may a client with no id."""
        claimed = None if election_id is None else U128.decode(election_id)
        with self._lock:
            if self.primary is None:
                allowed = claimed is None
            else:
                allowed = self._ids[self.primary] == (claimed or 0)
        if not allowed:
            raise Refusal(StatusCode.PERMISSION_DENIED, "not the primary controller")

    def _elect(self, asking: list[Outbox]) -> None:
        before = self.primary
        self.primary = max(self._ids, key=self._ids.__getitem__, default=None)
        for stream in asking if self.primary is before else self._ids:
            message = p4r.StreamMessageResponse()
            update = message.arbitration
            update.device_id = DEVICE_ID
            update.election_id.CopyFrom(U128.encode(max(self._ids.values())))
            won = stream is self.primary
            update.status.code = rpc_code.OK if won else rpc_code.ALREADY_EXISTS
            update.status.message = "primary" if won else "backup"
            stream.put(message)
