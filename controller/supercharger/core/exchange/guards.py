"""The entries that confine each participant: its ports, its ARP and ND, and whom it may address."""

from math import inf

from supercharger.config import Config
from supercharger.config.exchange import Port
from supercharger.core.contracts import Feature
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Found, exact
from supercharger.core.dataplane.metadata import ParticipantMetadata
from supercharger.core.dataplane.state import WantedState
from supercharger.core.exchange.participants import Participant, Participants, number_of
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.l2.wiring import put_pool
from supercharger.core.tags.layout import Form
from supercharger.model.addresses import (
    LINK_LOCAL_PREFIX,
    Family,
    Mac,
    link_local_of,
    value_and_mask,
)

ND_ENTRIES_A_PORT = 4

_ALLOWED = schema.direct.no_action()


class Guards(Feature):
    def __init__(
        self, config: Config, form: Form, participants: Participants, tables: WantedState
    ) -> None:
        self._form = form
        self._participants = participants
        self._tables = tables
        self._grace_s = config.timers.tag_grace_s
        self._controllers: set[Mac] = set()
        self._open: set[Participant] = set()
        self._closing: dict[Participant, float] = {}
        self._kept_until: dict[Participant, float] = {}
        for participant in participants:
            put_pool(config, tables, participant.number)
            for port in participant.settings.ports:
                self._confine_arp(port)
                if Family.IPV6 in config.families:
                    self._confine_nd(port)

    def _confine_arp(self, port: Port) -> None:
        own = port.addresses.get(Family.IPV4)
        # A host probes for its own address from none (RFC 5227).
        for address in () if own is None else (own, 0):
            slot = schema.arp_sender.slot(port=port.port, address=address, mac=port.mac)
            self._tables.put(*slot, schema.arp_sender.no_action())

    def _confine_nd(self, port: Port) -> None:
        """The config has no link-local addresses, so it may use any but another's EUI-64."""
        senders, tables = schema.nd_sender, self._tables
        number, mac = exact(port.port), exact(port.mac)
        if Family.IPV6 not in port.addresses:
            slot = schema.ipv6_port.slot(port=number, priority=2)
            tables.put(*slot, schema.ipv6_port.no_action())
            return
        from_mac = exact(link_local_of(port.mac))
        for address, priority in (
            (exact(port.addresses[Family.IPV6]), 3),
            (from_mac, 3),
            (value_and_mask(LINK_LOCAL_PREFIX), 1),
        ):
            slot = senders.slot(port=number, address=address, mac=mac, priority=priority)
            tables.put(*slot, senders.no_action())
        tables.put(*senders.slot(address=from_mac, priority=2), senders.forged_nd())

    def name_ports(self, participant: Participant, supersets: Supersets) -> None:
        """The first one's metadata tells a later controller how to read this participant's tags."""
        settings, router, view = participant.settings, participant.number, participant.view
        metadata = ParticipantMetadata(
            settings.asn, self._form.signature, supersets.places
        ).encode()
        for port in settings.ports:
            action = schema.port_role.participant_port(router=router, view=view, metadata=metadata)
            self._tables.put(*schema.port_role.slot(port.port), action)
            metadata = b""

    def controllers_are_at(self, macs: set[Mac]) -> None:
        for mac in macs ^ self._controllers:
            for view in self._participants.views:
                action = _ALLOWED if mac in macs else None
                self._tables.put(*schema.direct.slot(view=view, mac=mac), action)
        self._controllers = macs

    @property
    def announcers(self) -> list[int]:
        """The numbers of those who have routes."""
        return [each.number for each in self._open if any(port.prefixes for port in each.ports)]

    def keep_open(self, numbers: list[int], now: float) -> None:
        """The other controller has routes from these, and gives them out."""
        for participant in filter(None, map(self._participants.by_number.get, numbers)):
            self._kept_until[participant] = now + participant.settings.outlasts_s
            if participant not in self._open:
                self._set(participant, True)
                self._closing[participant] = now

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
                    action = schema.direct.to_announcer(number_of(port.port)) if reachable else None
                    self._tables.put(*schema.direct.slot(view=view, mac=port.mac), action)

    def adopt(self, found: Found, now: float) -> None:
        macs = {key.mac for key, _ in schema.direct.entries(found)}
        for participant in self._participants:
            if participant.settings.ports[0].mac in macs:
                self._set(participant, True)
                self.routes_changed(participant, now)

    def tick(self, now: float) -> None:
        for participant, due in list(self._closing.items()):
            kept = now < self._kept_until.get(participant, -inf) + self._grace_s
            if now >= due and not (kept or any(port.loading for port in participant.ports)):
                del self._closing[participant]
                self._set(participant, False)
