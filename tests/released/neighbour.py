"""A BGP neighbour in a few lines, which shares no code with the controller."""

import ipaddress
import socket
import struct
import threading
from contextlib import suppress

_OPEN, _UPDATE, _KEEPALIVE = 1, 2, 4
_NEXT_HOP = 3


def _packed(prefixes):
    networks = map(ipaddress.ip_network, prefixes)
    return b"".join(
        bytes([n.prefixlen]) + n.network_address.packed[: (n.prefixlen + 7) // 8] for n in networks
    )


def _unpacked(data):
    while data:
        end = 1 + (data[0] + 7) // 8
        yield f"{socket.inet_ntoa(data[1:end].ljust(4, bytes(1)))}/{data[0]}"
        data = data[end:]


def _next_hop(attributes):
    while attributes:
        start = 4 if attributes[0] & 0x10 else 3
        end = start + int.from_bytes(attributes[2:start])
        if attributes[1] == _NEXT_HOP:
            return socket.inet_ntoa(attributes[start:end])
        attributes = attributes[end:]


class Neighbour:
    def __init__(self, connection, asn):
        self._socket = connection
        self._address = socket.inet_aton(connection.getsockname()[0])
        self._lock = threading.Lock()
        self.routes = {}
        """The next hop of each prefix that it was sent."""
        self.first_table = None
        """Its routes at the controller's End-of-RIB."""
        self.up = threading.Event()
        # IPv4 unicast, four-byte AS numbers, and graceful restart.
        capabilities = bytes.fromhex("0104 00010001 4104") + asn.to_bytes(4) + b"\x40\2\0\0"
        options = bytes([2, len(capabilities)]) + capabilities
        fixed = struct.pack("!BHH4sB", 4, asn, 90, self._address, len(options))
        self._send(_OPEN, fixed + options)
        threading.Thread(target=self._listen, daemon=True).start()

    def announce(self, prefixes, path):
        segment = struct.pack(f"!BB{len(path)}I", 2, len(path), *path)
        attributes = b"\x40\1\1\0\x40\2" + bytes([len(segment)]) + segment
        attributes += b"\x40\3\4" + self._address
        self._send(_UPDATE, bytes(2) + len(attributes).to_bytes(2) + attributes + _packed(prefixes))

    def withdraw(self, prefixes):
        packed = _packed(prefixes)
        self._send(_UPDATE, len(packed).to_bytes(2) + packed + bytes(2))

    def end_of_rib(self):
        self._send(_UPDATE, bytes(4))

    def _send(self, kind, body=b""):
        with self._lock:
            self._socket.sendall(b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body)

    def _listen(self):
        with suppress(OSError), self._socket.makefile("rb") as stream:
            while header := stream.read(19):
                body = stream.read(int.from_bytes(header[16:18]) - 19)
                if header[18] == _UPDATE:
                    self._update(body)
                elif header[18] in (_OPEN, _KEEPALIVE):
                    self._send(_KEEPALIVE)
                if header[18] == _KEEPALIVE:
                    self.up.set()

    def _update(self, body):
        if body == bytes(4) and self.first_table is None:
            self.first_table = dict(self.routes)
        middle = 2 + int.from_bytes(body[:2])
        end = middle + 2 + int.from_bytes(body[middle : middle + 2])
        for prefix in _unpacked(body[2:middle]):
            self.routes.pop(prefix, None)
        self.routes |= dict.fromkeys(_unpacked(body[end:]), _next_hop(body[middle + 2 : end]))
