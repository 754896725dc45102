"""Which P4 switch to run, and the command that starts it."""

import ipaddress
import shutil
import socket
import sys
from collections.abc import Mapping
from typing import Literal

from supercharger.errors import InputError, RunError
from supercharger_lab.addresses import GRPC

SwitchKind = Literal["bmv2", "embedded"]

BMV2 = "simple_switch_grpc"
NAMES = {"bmv2": f"BMv2 ({BMV2})", "embedded": "the embedded switch"}
DEVICE_ID = 0
CPU_PORT = 255
DROP_PORT = 511


def default_kind() -> SwitchKind:
    """BMv2 is the reference, so it runs wherever it is installed."""
    return "bmv2" if shutil.which(BMV2) else "embedded"


def command(kind: SwitchKind, ports: Mapping[int, str], grpc: str = GRPC) -> list[str]:
    """The command for a switch with no pipeline yet. `ports` maps numbers to interfaces."""
    check_loopback(grpc)
    interfaces = []
    for number, interface in sorted(ports.items()):
        check_port(number)
        interfaces += ["-i", f"{number}@{interface}"]
    if kind == "embedded":
        module = "supercharger_lab.softswitch"
        return [sys.executable, "-m", module, *interfaces, "--grpc-server-addr", grpc]
    if kind != "bmv2":
        raise InputError(f"no switch called {kind!r}: choose bmv2 or embedded")
    program = shutil.which(BMV2)
    if program is None:
        raise RunError(f"{BMV2} is not on PATH. Install BMv2, or use the embedded switch.")
    general = ["--no-p4", "--device-id", str(DEVICE_ID), *interfaces]
    return [program, *general, "--", "--grpc-server-addr", grpc, "--cpu-port", str(CPU_PORT)]


def listens(grpc: str) -> bool:
    if grpc.startswith("unix:"):
        with socket.socket(socket.AF_UNIX) as client:
            return client.connect_ex(grpc.removeprefix("unix:")) == 0
    host, _, port = grpc.rpartition(":")
    with socket.socket() as client:
        return client.connect_ex((host, int(port))) == 0


def check_port(number: int) -> None:
    if not 0 <= number < DROP_PORT or number == CPU_PORT:
        raise InputError(
            f"switch port {number}: ports run from 0 to {DROP_PORT - 1}, "
            f"and {CPU_PORT} is the controller's"
        )


def check_loopback(grpc: str) -> None:
    """Whoever reaches the P4Runtime port owns the switch, so only this machine may."""
    if grpc.startswith("unix:/"):
        return
    host, _, port = grpc.rpartition(":")
    try:
        loopback = host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
        if loopback and 0 < int(port) < 65536:
            return
    except ValueError:
        pass
    raise InputError(f"{grpc!r}: a lab switch listens on loopback only, such as 127.0.0.1:9559")
