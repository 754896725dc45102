"""How a session's TCP socket is set up, and what its errors mean."""

import asyncio
import errno
import os
import socket
import struct
from typing import NamedTuple

from supercharger.bgp.interface import Remote
from supercharger.model.addresses import Address, family_of, format_address, is_ipv6, pack_address
from supercharger.model.events import Loss

CONNECT_TIMEOUT_S = 4
LINGER_S = 1
"""How long a neighbour is given to take our NOTIFICATION and close its end."""
QUEUE_LIMIT = 64 * 1024
"""Bytes waiting to be written, above which no more are asked for."""

# Python's socket module lacks these names.
_IP_MINTTL, _TCP_MD5SIG, _TCP_SAVE_SYN, _TCP_SAVED_SYN = 21, 14, 27, 28
_TCP_NOTSENT_LOWAT = 25  # Only some builds have it.
_IPV6_MINHOPCOUNT = 73
_MD5SIG = struct.Struct("H2x124s2xH4x80s")
_ONE_HOP = 255


class _Ttl(NamedTuple):
    level: int
    sent: int
    lowest: int
    in_header: int


_TTL = {
    socket.AF_INET: _Ttl(socket.IPPROTO_IP, socket.IP_TTL, _IP_MINTTL, 8),
    socket.AF_INET6: _Ttl(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, _IPV6_MINHOPCOUNT, 7),
}


def prepare_session(sock: socket.socket, remote: Remote) -> None:
    """Set up a socket that is about to connect, or has just been accepted."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A change of route would otherwise queue behind megabytes of table in the kernel.
    sock.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, QUEUE_LIMIT)
    # The send hold timer is the kernel's: only it sees a closed window behind its own buffer.
    send_hold_time_s = max(remote.send_hold_time_s, 2 * remote.hold_time_s)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * send_hold_time_s)
    # Always, so that either end can be the first to turn TTL security on.
    ttl = _TTL[sock.family]
    sock.setsockopt(ttl.level, ttl.sent, _ONE_HOP)
    if remote.ttl_security:
        sock.setsockopt(ttl.level, ttl.lowest, _ONE_HOP)
    if remote.password:
        set_password(sock, remote.address, remote.password)


async def dial(source: Address, remote: Remote, probe: bool = False) -> socket.socket:
    """Closing a `probe` resets the handshake before its last ACK, so no BGP daemon sees it."""
    sock = socket.socket(family_of(source).socket_family)
    try:
        sock.setblocking(False)
        prepare_session(sock, remote)
        if probe:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.bind((format_address(source), 0))
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            target = format_address(remote.address), remote.port
            await asyncio.get_running_loop().sock_connect(sock, target)
    except BaseException:
        sock.close()
        raise
    return sock


def prepare_server(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(_TTL[sock.family].level, _TTL[sock.family].sent, _ONE_HOP)
    sock.setsockopt(socket.IPPROTO_TCP, _TCP_SAVE_SYN, 1)


def came_one_hop(accepted: socket.socket) -> bool:
    """A listening socket has one lowest TTL for all neighbours, so each SYN is checked here."""
    syn = accepted.getsockopt(socket.IPPROTO_TCP, _TCP_SAVED_SYN, 512)
    at = _TTL[accepted.family].in_header
    return len(syn) > at and syn[at] == _ONE_HOP


def set_password(sock: socket.socket, neighbour: Address, password: str | None) -> None:
    key = (password or "").encode()
    # In sockaddr_in6 a flow label comes before the address.
    address = bytes(4 * is_ipv6(neighbour)) + pack_address(neighbour)
    option = _MD5SIG.pack(sock.family, address, len(key), key)
    try:
        sock.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, option)
    except OSError as error:
        if key:
            raise OSError(f"the kernel refuses a TCP MD5 key: {error.strerror}") from None


def describe_error(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error) or "no answer"


def describe_silence(remote: Remote) -> str:
    """The kernel drops a packet with the wrong signature or TTL without a word to either end."""
    guards = {"the password": remote.password, "TTL security": remote.ttl_security}
    suspects = " and ".join(name for name, used in guards.items() if used)
    return f"no answer; if it is up, check {suspects} at both ends" if suspects else "no answer"


def describe_loss(error: BaseException | None) -> tuple[str, Loss]:
    """Why a connection ended without a NOTIFICATION."""
    if not isinstance(error, OSError):
        return "the neighbour closed the connection", Loss.DROPPED
    if error.errno == errno.ETIMEDOUT:
        return "send hold timer expired: the neighbour takes nothing that we send", Loss.SILENT
    # A reset is the neighbour's doing. Any other error is TCP giving up on getting an answer.
    loss = Loss.DROPPED if isinstance(error, ConnectionError) else Loss.SILENT
    return describe_error(error), loss
