"""Joins the engine to one of its switches."""

import time
from collections.abc import Callable
from typing import Any

from supercharger.checks import capacity
from supercharger.core.dataplane.failovers import is_failover
from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.switch.packets import Packets
from supercharger.switch.primary import SwitchLink


def link_to(engine: Engine[Any], index: int, changed: Callable[[], None]) -> SwitchLink:
    settings = engine.config.switches[index]
    link = SwitchLink(
        settings,
        engine,
        index,
        changed,
        Packets(engine, index, changed),
        lambda p4info: capacity.require_room(engine.config, settings, p4info),
        # Only routers have entries to count.
        lambda packets: engine.role.misdirected.counted(index, packets, time.monotonic()),
    )
    link.is_failover = lambda writes: is_failover(
        writes, link.reconciler, {h.number for h in engine.hops.by_address.values() if _failed(h)}
    )
    return link


def _failed(hop: NextHop) -> bool:
    """Not one that is only drained."""
    if hop.dead or hop.silent or hop.wrong_mac or hop.held_down:
        return True
    return min((peer.health for peer in hop.peers), default=Health.UP) is not Health.UP
