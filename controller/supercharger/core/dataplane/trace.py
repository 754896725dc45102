"""Follows a packet from the router through the switch's entries, as the pipeline would."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from supercharger.core.dataplane.entries import Action, DropReason, Key, Slot, Table
from supercharger.model.addresses import Address, Mac, make_prefix

Entries: TypeAlias = Mapping[Table, Mapping[Key, Action]]


class Exit(NamedTuple):
    mac: Mac
    port: int


def changed(entries: Entries, changes: Mapping[Slot, Action | None]) -> Entries:
    """The same switch with these entries set or removed."""
    copies = {table: dict(entries[table]) for table in {table for table, _ in changes}}
    for (table, key), action in changes.items():
        if action is None:
            copies[table].pop(key, None)
        else:
            copies[table][key] = action
    return {**entries, **copies}


class Forwarding:
    def __init__(self, entries: Entries) -> None:
        self._entries = entries

    def after(self, changes: Mapping[Slot, Action | None]) -> "Forwarding":
        return Forwarding(changed(self._entries, changes))

    def resolve(self, router: int, next_hop: Address) -> Mac | None:
        """The tag that the switch answers for a virtual next hop."""
        action = self._entries[Table.ARP_RESPONDER].get((router, make_prefix(next_hop, 32)))
        return action.arguments[0] if action and action.name == "answer_with" else None

    def follow(self, router: int, tag: Mac) -> Exit | DropReason:
        entries = self._entries
        admit = entries[Table.TAG].get((router, tag))
        if admit is None:
            return DropReason.UNKNOWN_TAG
        rules = entries[Table.FAST_REROUTE]
        rule = max(
            (key for key in rules if tag & key[1] == key[0]), key=lambda k: k[2], default=None
        )
        choice = rules[rule] if rule else entries[Table.BACKUP_GROUP].get(admit.arguments[:1])
        if choice is None:
            return DropReason.UNKNOWN_GROUP
        send = entries[Table.NEXT_HOP].get(choice.arguments[:1])
        return Exit(*send.arguments) if send else DropReason.UNKNOWN_NEXT_HOP
