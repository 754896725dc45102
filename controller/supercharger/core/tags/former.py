"""What a tag meant, in terms that outlive it, so that the same meaning can get the same MAC."""

from collections.abc import Mapping
from typing import NamedTuple

from supercharger.core.dataplane import metadata
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.groups import Groups
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import Codes, Detour, backup_field, link_field
from supercharger.model.addresses import Address, Mac


class Former(NamedTuple):
    hops: tuple[Address, ...]
    detours: tuple[tuple[int, int, int, Address], ...]
    """For each: its depth, the link's two ASes, and the backup."""
    announcers: int = 0
    """At an exchange."""

    def remember(self, fields: Mapping[str, int], groups: Groups, codes: Codes) -> None:
        """Keep the numbers in an earlier controller's tag for this meaning, if they are free."""
        groups.ids.remember(fields[GROUP], self.hops)
        for depth, one, other, backup in self.detours:
            numbers = fields.get(link_field(depth), 0), fields.get(backup_field(depth), 0)
            codes.remember((one, other), backup, *numbers)


def former(hops: tuple[NextHop, ...], detours: tuple[Detour, ...], announcers: int = 0) -> Former:
    links = tuple([(depth, *code.link, hop.address) for depth, code, hop in detours])
    return Former(tuple([hop.address for hop in hops]), links, announcers)


def resting_note(mac: Mac, meant: Former | None) -> bytes:
    return metadata.write(was=mac, meant=meant) if meant else metadata.write(was=mac)


def meant_in(note: bytes) -> Former | None:
    """What a resting address's note says of its last tag, if that can be understood."""
    try:
        hops, detours, announcers = metadata.read(note)["meant"]
        links = tuple((int(a), int(b), int(c), int(d)) for a, b, c, d in detours)
        return Former(tuple(map(int, hops)), links, int(announcers))
    except (ValueError, KeyError, TypeError):
        return None
