"""The entries that confine each participant: its ports, its ARP, and whom it may address."""

from collections.abc import Mapping

from supercharger.config import Config
from supercharger.core.contracts import Feature
from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Action, Key, Table
from supercharger.core.dataplane.state import WantedState
from supercharger.core.exchange.participants import Participant, Participants, number_of
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.tags.layout import Form
from supercharger.model.addresses import Mac


class Guards(Feature):
    def __init__(
        self, config: Config, form: Form, participants: Participants, tables: WantedState
    ) -> None:
        self._form = form
        self._participants = participants
        self._tables = tables
        self._grace_s = config.timers.tag_grace_s
        self._controller: Mac | None = None
        self._open: set[Participant] = set()
        self._closing: dict[Participant, float] = {}
        pool = config.controller.virtual_next_hops
        for participant in participants:
            tables.put(Table.ARP_RESPONDER, (participant.number, pool), Action("in_pool"))
            for port in participant.settings.ports:
                # A host probes for its own address from none (RFC 5227).
                for address in port.address, 0:
                    tables.put(Table.ARP_SENDER, (port.port, address, port.mac), Action("NoAction"))

    def name_ports(self, participant: Participant, supersets: Supersets) -> None:
        """The note tells a later controller how to read this participant's tags."""
        note = metadata.write(
            asn=participant.settings.asn, form=self._form.signature, sets=supersets.places
        )
        for port in participant.settings.ports:
            action = Action("participant_port", (participant.number, participant.view), note)
            self._tables.put(Table.PORT_ROLE, (port.port,), action)
            note = b""

    def controller_is_at(self, mac: Mac | None) -> None:
        if mac != self._controller:
            for view in self._participants.views:
                if self._controller is not None:
                    self._tables.remove(Table.DIRECT, (view, self._controller))
                if mac is not None:
                    self._tables.put(Table.DIRECT, (view, mac), Action("NoAction"))
            self._controller = mac

    def routes_changed(self, participant: Participant, now: float) -> None:
        """Slow routers go on using withdrawn routes, so a real MAC gets the grace time of a tag."""
        if any(port.prefixes for port in participant.ports):
            self._closing.pop(participant, None)
            self._set(participant, True)
        elif participant in self._open:
            self._closing.setdefault(participant, now + self._grace_s)

    def _set(self, participant: Participant, reachable: bool) -> None:
        if reachable == (participant in self._open):
            return
        self._open ^= {participant}
        for view, first in self._participants.views.items():
            if (participant.audience | participant.bit) & first.bit:
                for port in participant.settings.ports:
                    action = Action("to_announcer", (number_of(port.port),)) if reachable else None
                    self._tables.put(Table.DIRECT, (view, port.mac), action)

    def adopt(self, found: Mapping[Table, Mapping[Key, Action]], now: float) -> None:
        macs = {mac for _, mac in found[Table.DIRECT]}
        for participant in self._participants:
            if participant.settings.ports[0].mac in macs:
                self._set(participant, True)
                self.routes_changed(participant, now)

    def tick(self, now: float) -> None:
        for participant, due in list(self._closing.items()):
            if now >= due and not any(port.loading for port in participant.ports):
                del self._closing[participant]
                self._set(participant, False)
