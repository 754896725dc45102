"""Runs the embedded switch until it is signalled. Its flags are spelled as BMv2's are."""

import argparse
import gc
import signal
import sys
from pathlib import Path

import grpc

from supercharger.errors import InputError, exiting_on_error
from supercharger.textfile import read_text
from supercharger_lab.infra.switches import check_loopback, check_port
from supercharger_lab.softswitch import server
from supercharger_lab.softswitch.datapath import Datapath
from supercharger_lab.softswitch.ports import Port


def _interfaces(arguments: list[str]) -> dict[int, str]:
    interfaces: dict[int, str] = {}
    for argument in arguments:
        number, _, name = argument.partition("@")
        if not number.isdecimal() or not name:
            raise InputError(f"-i {argument}: expected PORT@INTERFACE, such as 1@eth0")
        if int(number) in interfaces or name in interfaces.values():
            raise InputError(f"-i {argument}: this port or interface is given twice")
        check_port(int(number))
        interfaces[int(number)] = name
    return interfaces


def _credentials(options: argparse.Namespace) -> grpc.ServerCredentials | None:
    paths = options.grpc_server_key, options.grpc_server_cert, options.grpc_server_cacert
    key, certificate, ca = (read_text(path).encode() if path else None for path in paths)
    mutual = options.grpc_server_with_client_auth
    if not options.grpc_server_ssl:
        if mutual or any(paths):
            raise InputError("the options for TLS have no effect without --grpc-server-ssl")
        return None
    if not (key and certificate):
        raise InputError("--grpc-server-ssl needs --grpc-server-cert and --grpc-server-key")
    if mutual and not ca:
        raise InputError("--grpc-server-with-client-auth needs --grpc-server-cacert")
    return grpc.ssl_server_credentials([(key, certificate)], ca, mutual)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m supercharger_lab.softswitch", description="The embedded P4 switch."
    )
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@INTERFACE")
    parser.add_argument("--grpc-server-addr", default="127.0.0.1:9559", metavar="ADDRESS:PORT")
    parser.add_argument("--grpc-server-ssl", action="store_true")
    parser.add_argument("--grpc-server-with-client-auth", action="store_true")
    for name in "cert", "key", "cacert":
        parser.add_argument(f"--grpc-server-{name}", type=Path, metavar="PEM_FILE")
    options = parser.parse_args()

    # There is nothing to save, and an orderly exit would wait for every open stream.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # No gRPC thread may keep packets waiting for the default 5 ms, nor a full collection walk
    # a million entries. Young objects are still collected.
    sys.setswitchinterval(0.0005)
    gc.freeze()
    gc.set_threshold(700, 10, 2**31 - 1)
    with exiting_on_error():
        check_loopback(options.grpc_server_addr)
        datapath = Datapath([Port(*port) for port in _interfaces(options.interface).items()])
        service = server.start(datapath, options.grpc_server_addr, _credentials(options))
    print(f"embedded switch: P4Runtime on {options.grpc_server_addr}", flush=True)
    try:
        datapath.serve()
    finally:
        service.stop(None)


if __name__ == "__main__":
    sys.exit(main())
