"""The entries that confine each participant: its ports, its ARP, and whom it may address."""

from collections.abc import Mapping

from supercharger.config import Config
from supercharger.core import notes
from supercharger.core.exchange.forms import Form
from supercharger.core.exchange.members import Member, Members, number_of
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.stage import Stage
from supercharger.core.stages import Action, Key, Table
from supercharger.core.tables import Tables
from supercharger.model import Mac


class Guards(Stage):
    def __init__(self, config: Config, form: Form, members: Members, tables: Tables) -> None:
        self._form = form
        self._members = members
        self._tables = tables
        self._grace_s = config.timers.tag_grace_s
        self._controller: Mac | None = None
        self._open: set[Member] = set()
        self._closing: dict[Member, float] = {}
        pool = config.controller.virtual_next_hops
        for member in members:
            tables.put(Table.ARP_RESPONDER, (member.number, pool), Action("in_pool"))
            for port in member.settings.ports:
                # A host probes for its own address from none (RFC 5227).
                for address in port.address, 0:
                    tables.put(Table.ARP_SENDER, (port.port, address, port.mac), Action("NoAction"))

    def name_ports(self, member: Member, supersets: Supersets) -> None:
        """The note tells a later controller how to read this participant's tags."""
        note = notes.write(
            asn=member.settings.asn, form=self._form.signature, sets=supersets.places
        )
        for port in member.settings.ports:
            action = Action("participant_port", (member.number, member.view), note)
            self._tables.put(Table.PORT_ROLE, (port.port,), action)
            note = b""

    def controller_is_at(self, mac: Mac | None) -> None:
        if mac != self._controller:
            for view in self._members.views:
                if self._controller is not None:
                    self._tables.remove(Table.DIRECT, (view, self._controller))
                if mac is not None:
                    self._tables.put(Table.DIRECT, (view, mac), Action("NoAction"))
            self._controller = mac

    def routes_changed(self, member: Member, now: float) -> None:
        """Slow routers go on using withdrawn routes, so a real MAC gets the grace time of a tag."""
        if any(port.prefixes for port in member.ports):
            self._closing.pop(member, None)
            self._set(member, True)
        elif member in self._open:
            self._closing.setdefault(member, now + self._grace_s)

    def _set(self, member: Member, reachable: bool) -> None:
        if reachable == (member in self._open):
            return
        self._open ^= {member}
        for view, first in self._members.views.items():
            if (member.audience | member.bit) & first.bit:
                for port in member.settings.ports:
                    action = Action("to_announcer", (number_of(port.port),)) if reachable else None
                    self._tables.put(Table.DIRECT, (view, port.mac), action)

    def adopt(self, found: Mapping[Table, Mapping[Key, Action]], now: float) -> None:
        macs = {mac for _, mac in found[Table.DIRECT]}
        for member in self._members:
            if member.settings.ports[0].mac in macs:
                self._set(member, True)
                self.routes_changed(member, now)

    def tick(self, now: float) -> None:
        for member, due in list(self._closing.items()):
            if now >= due and not any(port.loading for port in member.ports):
                del self._closing[member]
                self._set(member, False)
