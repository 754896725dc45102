"""Joins the engine to one of its switches."""

import time
from collections.abc import Callable
from typing import Any

from supercharger.checks import capacity
from supercharger.core.engine import Engine
from supercharger.switch.packets import Packets
from supercharger.switch.primary import SwitchLink


def link_to(engine: Engine[Any], index: int, changed: Callable[[], None]) -> SwitchLink:
    settings = engine.config.switches[index]
    return SwitchLink(
        settings,
        engine,
        index,
        changed,
        Packets(engine, index, changed),
        lambda p4info: capacity.require_room(engine.config, settings, p4info),
        # Only routers have entries to count.
        lambda packets: engine.role.misdirected.counted(index, packets, time.monotonic()),
    )
