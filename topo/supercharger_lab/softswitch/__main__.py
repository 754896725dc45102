"""Runs the embedded switch until it is signalled. Its flags are spelled as BMv2's are."""

import argparse
import gc
import signal
import sys

from supercharger.errors import InputError, RunError
from supercharger_lab.softswitch import server
from supercharger_lab.softswitch.datapath import Datapath
from supercharger_lab.softswitch.ports import Port
from supercharger_lab.switches import check_loopback, check_port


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


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m supercharger_lab.softswitch", description="The embedded P4 switch."
    )
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@INTERFACE")
    parser.add_argument("--grpc-server-addr", default="127.0.0.1:9559", metavar="ADDRESS:PORT")
    options = parser.parse_args()

    # There is nothing to save, and an orderly exit would wait for every open stream.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # No gRPC thread may keep packets waiting for the default 5 ms, nor a full collection walk
    # a million entries. Young objects are still collected.
    sys.setswitchinterval(0.0005)
    gc.freeze()
    gc.set_threshold(700, 10, 2**31 - 1)
    try:
        check_loopback(options.grpc_server_addr)
        datapath = Datapath([Port(*port) for port in _interfaces(options.interface).items()])
        service = server.start(datapath, options.grpc_server_addr)
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    print(f"embedded switch: P4Runtime on {options.grpc_server_addr}", flush=True)
    try:
        datapath.serve()
    finally:
        service.stop(None)


if __name__ == "__main__":
    sys.exit(main())
