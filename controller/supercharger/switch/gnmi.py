"""Hears from a switch when a port loses its link. P4Runtime does not tell, so this is gNMI."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import grpc
from finsy.proto import gnmi, gnmi_grpc

from supercharger.config import Switch
from supercharger.errors import InputError
from supercharger.model.events import LinkState
from supercharger.switch import tls

log = logging.getLogger(__name__)

RECONNECT_AFTER_S = 1.0
# OpenConfig's other values, such as UNKNOWN and DORMANT, are no proof either way.
_UP = {"UP": True, "DOWN": False, "LOWER_LAYER_DOWN": False, "NOT_PRESENT": False}


def oper_status(interface: str) -> gnmi.Path:
    names = "interfaces", "interface", "state", "oper-status"
    path = gnmi.Path(elem=[gnmi.PathElem(name=name) for name in names])
    path.elem[1].key["name"] = interface
    return path


class LinkStateWatch:
    def __init__(self, settings: Switch, index: int, listener: Callable[[LinkState], None]) -> None:
        assert settings.link_state
        self._target = settings.link_state.gnmi or settings.grpc
        self._ports = settings.link_state.interfaces
        self._tls = settings.tls
        self._index = index
        self._listener = listener
        self._last_error = ""

    async def run(self) -> None:
        while True:
            try:
                async with tls.open_channel(self._target, self._tls) as channel:
                    await self._listen(gnmi_grpc.gNMIStub(channel))
                self._report("it has ended the subscription")
            except grpc.aio.AioRpcError as error:
                self._report(tls.explain(error.details() or error.code().name, self._tls))
            except InputError as error:
                self._report(str(error))
            for port in self._ports.values():
                self._listener(LinkState(self._index, port, None))
            await asyncio.sleep(RECONNECT_AFTER_S)

    async def _listen(self, stub: Any) -> None:
        request = gnmi.SubscribeRequest()
        request.subscribe.mode = gnmi.SubscriptionList.STREAM
        request.subscribe.encoding = gnmi.PROTO
        for name in self._ports:
            request.subscribe.subscription.add(path=oper_status(name), mode=gnmi.ON_CHANGE)
        # Stratum ends a subscription whose requests have ended, so our side stays open.
        call = stub.Subscribe()
        with suppress(asyncio.InvalidStateError):  # It has failed already, and `read` says why.
            await call.write(request)
        while (response := await call.read()) is not grpc.aio.EOF:
            if response.HasField("error"):
                self._report(response.error.message)
            elif response.sync_response:
                log.info("switch %s: watching its links", self._target)
                self._last_error = ""
            for update in response.update.update:
                self._take([*response.update.prefix.elem, *update.path.elem], update.val)

    def _take(self, path: list[gnmi.PathElem], value: gnmi.TypedValue) -> None:
        names = [each.key["name"] for each in path if "name" in each.key]
        if names and names[0] in self._ports and path[-1].name == "oper-status":
            as_json = (value.json_ietf_val or value.json_val).decode(errors="replace")
            up = _UP.get(value.string_val or as_json.strip('"'))
            self._listener(LinkState(self._index, self._ports[names[0]], up))

    def _report(self, text: str) -> None:
        if text != self._last_error:
            log.warning(
                "switch %s: no link state, so a lost link is left to BFD: %s", self._target, text
            )
        self._last_error = text
