"""`python -m supercharger_lab.infra.link_state ENDPOINT`: gNMI for a software switch's links.

A hardware switch serves this itself. BMv2 and the embedded switch do not, so this runs beside them
and answers one kind of request: a subscription to its interfaces' `oper-status`.
"""

import socket
import struct
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from finsy.proto import gnmi

_RTMGRP_LINK = 1
_RTM_NEWLINK, _RTM_GETLINK = 16, 18
_REQUEST = 1
_IFF_LOWER_UP = 0x1_0000
# The netlink header, and then the interface's index and flags.
_LINK = struct.Struct("@IHH8x4xiI4x")
_LOOK_UP_EVERY_S = 1
"""For whether the subscriber is still there."""
_SUBSCRIBERS = 4


def subscribe(requests: Any, context: Any) -> Iterator[gnmi.SubscribeResponse]:
    paths = {}
    for subscription in next(requests).subscribe.subscription:
        name = "".join(each.key.get("name", "") for each in subscription.path.elem)
        try:
            paths[socket.if_nametoindex(name)] = subscription.path
        except OSError:
            context.abort(grpc.StatusCode.NOT_FOUND, f"no interface is named {name!r}")
    known: dict[int, bool] = {}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.bind((0, _RTMGRP_LINK))
        kernel.settimeout(_LOOK_UP_EVERY_S)
        for index in paths:
            kernel.send(_LINK.pack(_LINK.size, _RTM_GETLINK, _REQUEST, index, 0))
        while context.is_active():
            try:
                _, kind, _, index, flags = _LINK.unpack(kernel.recv(_LINK.size))
            except TimeoutError:
                continue
            up = bool(flags & _IFF_LOWER_UP)
            if kind != _RTM_NEWLINK or index not in paths or known.get(index) == up:
                continue
            is_first, known[index] = index not in known, up
            response = gnmi.SubscribeResponse()
            response.update.timestamp = time.time_ns()
            response.update.update.add(path=paths[index]).val.string_val = "UP" if up else "DOWN"
            yield response
            if is_first and len(known) == len(paths):
                yield gnmi.SubscribeResponse(sync_response=True)


def main() -> None:
    server = grpc.server(ThreadPoolExecutor(_SUBSCRIBERS))
    call = grpc.stream_stream_rpc_method_handler(
        subscribe, gnmi.SubscribeRequest.FromString, gnmi.SubscribeResponse.SerializeToString
    )
    service = grpc.method_handlers_generic_handler("gnmi.gNMI", {"Subscribe": call})
    server.add_generic_rpc_handlers([service])
    server.add_insecure_port(sys.argv[1])
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    main()
