"""The entries that make a switch send one next hop's echoes, and the numbers of types_echo.p4."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from supercharger.config import Switch
from supercharger.config.echo import Echo
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import CPU_SESSION, Action, Slot, Table, replicate
from supercharger.model.addresses import Address, Mac, bits_of, is_ipv6

DEAD = 255
"""The level of a next hop that the switch has given up on."""
ORDER_PORT = 511
"""Where reports seem to come from."""

_SOURCE_PORT, _PORT, _MAGIC = 61785, 3785, 0xF35543E0
_UDP, _UDP_BYTES, _TTL = 17, 32, 255
_COUNTED, _REPORTED = 0x0000FFFF, 0xFFFF0000
PIPE_SHIFT, _LOOP_PORT = 7, 68


class Kind(enum.IntEnum):
    """Of an order to the switch, or of its report."""

    TICK = 0
    """Send an echo that counts. As a report: too many are unanswered."""
    PROBE = 1
    """Send one that does not count, and report its return."""
    READ = 2
    RETURNED = 3


class EchoPath(NamedTuple):
    """Where a next hop's echoes go, and where it is to send them."""

    settings: Echo
    mac: Mac
    port: int
    home: Address
    """Their destination: an address that the next hop reaches by that port."""
    home_mac: Mac
    source: Address
    vlan: int = 0


def start_level(settings: Echo) -> int:
    """From here, the tick after `multiplier` unanswered echoes reaches DEAD."""
    return DEAD - 1 - settings.multiplier


def pipe_of(switch: Switch, port: int) -> int:
    """Each of a Tofino's pipes has registers of its own."""
    return port >> PIPE_SHIFT if switch.target == "tofino" else 0


def order_port(switch: Switch, port: int) -> int:
    """Where to send an order about a next hop on this port."""
    if switch.target == "tofino":
        return pipe_of(switch, port) << PIPE_SHIFT | _LOOP_PORT
    return ORDER_PORT


def _checksum(*fields: int) -> int:
    """RFC 1071's, of fields of whole 16-bit words: 2 ** 16 leaves 1 when divided by 0xffff."""
    return -sum(fields) % 0xFFFF


def _echo(path: EchoPath, token: int, queue: int) -> Action:
    src, dst = bits_of(path.source), bits_of(path.home)
    # The rest of the payload adds up to nothing.
    checksum = _checksum(src, dst, _UDP, 2 * _UDP_BYTES, _SOURCE_PORT, _PORT, _MAGIC, token)
    shared = {"port": path.port, "queue": queue, "vlan": path.vlan}
    shared |= {"mac": path.mac, "own_mac": path.home_mac}
    shared |= {"token": token, "checksum": checksum or 0xFFFF, "src": src, "dst": dst}
    if is_ipv6(path.home):
        return schema.echo.ipv6_echo(**shared, metadata=b"")
    header = _checksum(0x45C0, 20 + _UDP_BYTES, 0x4000, _TTL << 8 | _UDP, src, dst)
    return schema.echo.ipv4_echo(**shared, header_checksum=header, metadata=b"")


def sending(
    number: int, path: EchoPath, secret: int, switch: Switch, index: int
) -> Iterator[tuple[Slot, Action]]:
    """With these a switch can send echoes. Its token is `secret`, XORed with its index."""
    returns, link, queue = schema.echo_return, switch.link_port, switch.top_queue
    token, twins = secret ^ index, secret ^ (1 - index)
    yield schema.echo.slot(number), _echo(path, token, queue)
    returned = returns.returned(next_hop=number, level=start_level(path.settings))
    for kind, action in (_COUNTED, returned), (_REPORTED, returns.reported(number)):
        yield returns.slot(port=path.port, token=token, ttl=_TTL - 1, kind=kind), action
        if link is not None:
            # A peer answers by either of its two links, and a dead one is crossed.
            yield returns.slot(port=link, token=token, ttl=_TTL - 1, kind=kind), action
            for way_in, way_out, ttl in (path.port, link, _TTL - 1), (link, path.port, _TTL):
                slot = returns.slot(port=way_in, token=twins, ttl=ttl, kind=kind)
                yield slot, returns.pass_on(port=way_out, queue=queue)


def tick_session(switch: Switch, port: int) -> tuple[Slot, Action] | None:
    """The clone session that takes a copy back to the ingress. v1model recirculates instead."""
    if switch.target != "tofino":
        return None
    number = 2 + pipe_of(switch, port)
    return (Table.CLONE_SESSION, (number,)), replicate([order_port(switch, port)])


def arming(number: int, path: EchoPath, switch: Switch) -> Iterator[tuple[Slot, Action]]:
    """With these too it sends them by itself, and acts on their absence."""
    (_, (session,)), _ = tick_session(switch, path.port) or (CPU_SESSION, None)
    # A little early, or packets that come once an interval would often miss their turn.
    nanoseconds = round(path.settings.interval_ms * 900_000)
    clock = schema.echo_clock.every(nanoseconds=nanoseconds, clone_session=session)
    yield schema.echo_clock.slot(number), clock
    yield schema.armed.slot(number), schema.armed.arm()
