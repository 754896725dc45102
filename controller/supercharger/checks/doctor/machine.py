"""What only this machine's kernel knows, where it is the switch or the router too."""

import os
import re
import select
import socket
import struct
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from supercharger.model.addresses import Family, family_of, parse_address

_PROC = Path("/proc")
_BMV2_PORT = "9559"

# From <linux/if_ether.h> and <linux/if_packet.h>.
_ETH_P_ALL, _SOL_PACKET, _PACKET_AUXDATA = 3, 263, 8
_CHECKSUM_NOT_READY = 0x8
_AUXDATA = struct.Struct("=I16x")
_ENOUGH_FRAMES = 2000


def switch_interfaces(grpc: str) -> dict[int, str]:
    """By port, those of a software switch in this network namespace that listens at `grpc`."""
    host, _, port = grpc.rpartition(":")
    if host not in ("unix", "localhost", "[::1]") and not host.startswith("127."):
        return {}
    for words in _commands():
        ports = re.findall(r"\0(?:-i|--interface)\0(\d+)@([^\0]+)", words)
        listens = re.search(r"\0--grpc-server-addr[\0=][^\0]*:([^\0]+)", words)
        if ports and (listens[1] if listens else _BMV2_PORT) == port:
            return {int(number): name for number, name in ports}
    return {}


def _commands() -> Iterator[str]:
    for process in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            if (process / "ns/net").samefile(_PROC / "thread-self/ns/net"):
                yield os.fsdecode((process / "cmdline").read_bytes())


def ports_with_offload(interfaces: Mapping[int, str], wait_s: float) -> list[int]:
    """Those at which a frame arrives with its checksum left to the hardware. It takes `wait_s`.

    No frame's content is read. Without root it finds none.
    """
    found, deadline = [], time.monotonic() + wait_s
    with ExitStack() as stack:
        ports: dict[socket.socket, int] = {}
        for port, name in interfaces.items():
            with suppress(OSError):
                raw = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
                raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
                raw.bind((name, _ETH_P_ALL))
                ports[raw] = port
        frames = dict.fromkeys(ports, 0)
        while (left_s := deadline - time.monotonic()) > 0:
            for raw in select.select(list(frames), [], [], left_s)[0]:
                frames[raw] += 1
                if unfinished := _is_unfinished(raw):
                    found.append(ports[raw])
                if unfinished or frames[raw] == _ENOUGH_FRAMES:
                    del frames[raw]
                    raw.close()
    return sorted(found)


def _is_unfinished(raw: socket.socket) -> bool:
    try:
        _, ancillary, _, address = raw.recvmsg(1, socket.CMSG_SPACE(_AUXDATA.size))
    except OSError:  # The link is down.
        return False
    (status,) = _AUXDATA.unpack(ancillary[0][2])
    return address[2] != socket.PACKET_OUTGOING and bool(status & _CHECKSUM_NOT_READY)


class NeighbourTable(NamedTuple):
    limit: int
    setting: str


def neighbour_table(router: str, family: Family) -> NeighbourTable | None:
    """Linux's, if the router's address is one of this machine's."""
    setting = f"net.{family}.neigh.default.gc_thresh3"
    try:
        with socket.socket(family_of(parse_address(router)).socket_family) as probe:
            probe.bind((router, 0))
        return NeighbourTable(int((_PROC / "sys" / setting.replace(".", "/")).read_text()), setting)
    except OSError:
        return None
