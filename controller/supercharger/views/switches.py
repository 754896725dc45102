"""A switch, for `show switch`."""

from collections import Counter
from typing import Any

from supercharger.core.engine import Engine
from supercharger.switch.primary import SwitchLink


def switch(engine: Engine, index: int, link: SwitchLink) -> dict[str, Any]:
    """Without a connection, `entries` are those that it should hold."""
    reconciler, pair = link.reconciler, engine.switch_pair
    refused = Counter(table for table, _ in reconciler.refused)
    return {
        "grpc": link.settings.grpc,
        "target": link.settings.target,
        "connected": reconciler.connected,
        "last_error": link.last_error,
        "pending": reconciler.pending,
        "writes": link.writes,
        "refused": link.refusals,
        "repaired": link.repairs,
        "dead_ports": sorted(pair.dead_ports[index]) if pair else [],
        "last_failover": link.last_failover and link.last_failover._asdict(),
        "last_failover_at": link.last_failover_at,
        "tables": {
            name: {
                "entries": reconciler.held_in(name),
                "wanted": reconciler.wanted_in(name),
                "refused": refused[name],
                "size": table.size,
            }
            for name, table in link.codec.tables.items()
        },
    }
