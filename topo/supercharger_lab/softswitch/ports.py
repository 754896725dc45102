"""A switch port: a raw socket on a network interface."""

import socket
import struct
from collections.abc import Callable

from supercharger.errors import RunError

# From <linux/if_ether.h>, <linux/if_packet.h> and <asm/socket.h>.
_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 1, 8, 23
_PACKET_MR_PROMISC = 1
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_TP_STATUS_VLAN_VALID = 0x10
_AUXDATA = struct.Struct("=I12xHH")  # status, VLAN tag, the tag's EtherType
_ANCILLARY = socket.CMSG_SPACE(_AUXDATA.size)

_BUFFER = 2 << 20
_LARGEST_FRAME = 65535 + 18


class Port:
    def __init__(self, number: int, interface: str) -> None:
        self.number = number
        self._room = [bytearray(_LARGEST_FRAME)]
        self._view = memoryview(self._room[0])
        try:
            self.socket = _open(interface)
        except PermissionError as error:
            raise RunError(f"port {number}: opening {interface} needs root") from error
        except OSError as error:
            raise RunError(f"port {number}: cannot open {interface}: {error}") from error

    def drain(self, receive: Callable[[int, bytes], None], limit: int) -> None:
        """Hand up to `limit` waiting frames to `receive`, each as it was on the wire."""
        read, room, view = self.socket.recvmsg_into, self._room, self._view
        for _ in range(limit):
            try:
                size, ancillary, _, _ = read(room, _ANCILLARY)
            except OSError:
                # Nothing is left, or the link went down. The socket resumes when it is back.
                return
            frame = view[:size].tobytes()
            status, tag, ether_type = _AUXDATA.unpack(ancillary[0][2])
            if status & _TP_STATUS_VLAN_VALID:
                # The kernel takes the outer VLAN tag off before any socket sees the frame.
                frame = frame[:12] + struct.pack("!HH", ether_type, tag) + frame[12:]
            receive(self.number, frame)


def _open(interface: str) -> socket.socket:
    # With protocol 0 it hears nothing until it is bound, so no other interface's frames slip in.
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    membership = struct.pack("iHH8x", socket.if_nametoindex(interface), _PACKET_MR_PROMISC, 0)
    raw.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, membership)
    for forced, capped in (_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF):
        try:
            raw.setsockopt(socket.SOL_SOCKET, forced, _BUFFER)
        except PermissionError:  # root of a user namespace only
            raw.setsockopt(socket.SOL_SOCKET, capped, _BUFFER)
    raw.bind((interface, _ETH_P_ALL))
    raw.setblocking(False)
    return raw
