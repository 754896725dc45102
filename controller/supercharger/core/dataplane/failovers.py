"""Tells a failover from the other urgent writes, such as the return to a peer that is back."""

from collections.abc import Container, Iterable

from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Reconciler, Write

CHOOSE_A_NEXT_HOP = frozenset(
    {
        *(Table.BACKUP_GROUP, Table.FAST_REROUTE, Table.DIRECT, Table.ACL_PEER, Table.ACL_PEER6),
        *(Table.OUTBOUND_POLICY, Table.OUTBOUND_POLICY6),
        *(Table.INBOUND_POLICY, Table.INBOUND_POLICY6),
    }
)
"""The first argument of their actions is a next hop's number."""


def is_failover(writes: Iterable[Write], switch: Reconciler, failed: Container[int]) -> bool:
    """Whether these unfinished writes take traffic off a failed next hop, AS link or port."""
    for _, table, key, action in writes:
        held = switch.behind[table].get(key)
        if table in (Table.FAST_REROUTE, Table.DEAD_PORT) and action and not held:
            return True
        if table in CHOOSE_A_NEXT_HOP and held and held.arguments and held.arguments[0] in failed:
            return True
    return False
