"""Makes a peer drop what it forwards to many addresses, from one instant on."""

import os
import socket
import struct
from collections.abc import Iterable

from mininet.node import Node

from supercharger.model.addresses import Address, Family, format_address
from supercharger_lab.infra import network

_TABLE = 100

_RTM_NEWRULE, _RTM_DELRULE = 32, 33
_REQUEST_AND_ACK = 0x5
_FR_ACT_TO_TBL = 1
# A netlink header and a `fib_rule_hdr`, of which we set the family, the table and the action.
_RULE = struct.Struct("@IHH8xB3xB2xB4x")
_ERROR = struct.Struct("@16xi")


def prepare(peer: Node, addresses: Iterable[Address]) -> None:
    """Fill a routing table that nothing consults yet."""
    routes = (f"route replace blackhole {format_address(a)} table {_TABLE}\n" for a in addresses)
    network.run(peer, "ip -batch -", stdin="".join(routes))


def switch(family: Family, *, on: bool) -> None:
    """Add or delete the rule that consults it, in the caller's namespace.

    This is `ip rule add table 100`, without the milliseconds that a program takes to start and end.
    """
    kind = _RTM_NEWRULE if on else _RTM_DELRULE
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(
            _RULE.pack(
                _RULE.size, kind, _REQUEST_AND_ACK, family.socket_family, _TABLE, _FR_ACT_TO_TBL
            )
        )
        if error := -_ERROR.unpack_from(kernel.recv(1024))[0]:
            raise OSError(error, os.strerror(error))
