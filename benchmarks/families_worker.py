"""One run of `families.py`. It uses nothing that a checkout without IPv6 lacks."""

import gc
import json
import os
import pickle
import sys
import time
from pathlib import Path
from typing import Any

from supercharger import config
from supercharger.bgp.wire.updates import UpdateDecoder, UpdateEncoder
from supercharger.core.dataplane.reconciler import Result, no_entries
from supercharger.core.engine import Engine, engine_for
from supercharger.model import addresses
from supercharger.model.events import ArpSeen, EndOfRib, SessionDown, SessionUp, Update

SLICE = 200
"""As in the daemon."""


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def settle(engine: Engine, encoder: UpdateEncoder, now: float) -> None:
    """The switch takes every write, and the router every message."""
    reconciler = engine.tables.reconcilers[0]
    engine.tick(now)
    while True:
        worked = engine.work(SLICE, now, lambda _: True)
        if writes := reconciler.take_urgent() or reconciler.take_bulk(SLICE):
            engine.written(0, [(write, Result.DONE) for write in writes], now)
        for output in engine.outbox.take():
            if type(output) is Update:
                encoder.encode(output)
        if not (worked or writes):
            return


def measure(work: dict[str, Any]) -> dict[str, float]:
    router, messages, encoder = work["router"], work["messages"], UpdateEncoder()
    engine = engine_for(config.parse(work["config"]), 0)
    engine.switch_connected(0, no_entries())
    for port, address in enumerate((router, *messages), 1):
        engine.arp(ArpSeen(address, port, port), 0)
        engine.bgp(SessionUp(address, port, sends_end_of_rib=True), 0)
    engine.bgp(EndOfRib(router), 0)
    families: dict[str, Any] = {"families": [addresses.Family.IPV6]} if work["ipv6"] else {}
    gc.disable()

    empty, began = resident_bytes(), time.process_time()
    for peer, bodies in messages.items():
        decoder = UpdateDecoder(peer, **families)
        for body in bodies:
            for event in decoder.decode(body):
                engine.bgp(event, 0)
        engine.bgp(EndOfRib(peer), 0)
    for now in range(4):
        settle(engine, encoder, now / 2)
    loaded, used = time.process_time(), resident_bytes() - empty
    protected = engine.role.routers[router].protected

    engine.bgp(SessionDown(next(iter(messages)), "it has failed"), 2)
    settle(engine, encoder, 2)
    failure_s = time.process_time() - loaded
    return {"load_s": loaded - began, "failure_s": failure_s, "bytes": used, "protected": protected}


def main() -> None:
    print(json.dumps(measure(pickle.loads(Path(sys.argv[1]).read_bytes()))))
