"""The participants, and who announces to whom. A set of participants is an integer's bits."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from supercharger.config.exchange import ExchangeConfig, ParticipantConfig
from supercharger.core.exchange.communities import ActionCommunities
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.export_policy import for_participant
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import Address, family_of
from supercharger.model.routes import BLACKHOLE, Attributes


def number_of(port: int) -> int:
    """Participants and next hops are numbered by switch port, which outlasts edits and restarts."""
    return port + 1


SPOKE = 1
"""No participant has the lowest bit. In `heard` it says that there has been a route."""

SECOND_FAMILY = 512
"""Added to a port's number for the next hop of its `address6`."""


@dataclass(eq=False, slots=True)
class Participant:
    settings: ParticipantConfig
    number: int
    bit: int
    audience: int = 0
    """Those to whom it announces."""
    heard: int = 0
    """Those who may use one of its routes, and for a while those who did."""
    shares: bool = False
    """Whether it is given shared tags."""
    view: int = 0
    """The same for all who hear from the same participants, each counting itself."""
    targets: int = 0
    """Those that its outbound policies name."""
    ports: list[Neighbour] = field(default_factory=list)
    hops: list[NextHop] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.settings.name


class Participants:
    def __init__(self, config: ExchangeConfig) -> None:
        self.by_name: dict[str, Participant] = {}
        self._by_asn: dict[int, int] = {}
        for settings in config.participants:
            number = number_of(settings.ports[0].port)
            self.by_name[settings.name] = Participant(settings, number, 1 << number)
            self._by_asn[settings.asn] = self._by_asn.get(settings.asn, 0) | 1 << number
        self._sinks = {family_of(each): each for each in config.exchange.blackhole_next_hops}
        self._actions = None
        if config.exchange.action_communities:
            self._actions = ActionCommunities(config.controller.asn, self._by_asn)
        self.by_number = {participant.number: participant for participant in self}
        ports = [(port, m) for m in self for port in m.settings.ports]
        self.by_address = {a: m for port, m in ports for a in port.addresses.values()}
        everyone = sum(participant.bit for participant in self)
        for participant in self:
            names = participant.settings.announce_to
            audience = everyone if names is None else self.named(names)
            participant.audience = audience & ~participant.bit
        selective = [m for m in self if m.audience | m.bit != everyone]
        self.views: dict[int, Participant] = {}
        """Each view's first participant."""
        first: dict[int, Participant] = {}
        for participant in self:
            unheard = sum(m.bit for m in selective if not (m.audience | m.bit) & participant.bit)
            participant.view = first.setdefault(unheard, participant).number
            self.views.setdefault(participant.view, participant)

    def __iter__(self) -> Iterator[Participant]:
        return iter(self.by_name.values())

    def named(self, names: list[str]) -> int:
        return sum(self.by_name[name].bit for name in set(names))

    def audience_of(self, route: Route) -> int:
        """Those who may use a route. For one whose AS is on its path, it would be a loop."""
        by_asn, attributes, barred = self._by_asn, route.attributes, route.verdict.withheld
        for hop in attributes.as_path:
            if not isinstance(hop, int):
                for asn in hop:
                    barred |= by_asn.get(asn, 0)
            elif hop in by_asn:
                barred |= by_asn[hop]
        if (attributes.communities or attributes.large_communities) and self._actions:
            barred |= self._actions.withheld(attributes)
        return self.by_address[route.session.neighbour.address].audience & ~barred

    def untagged_next_hop(self, route: Route) -> Address:
        """Its own, or the one at which the switch drops a blackhole's traffic."""
        if self._sinks and BLACKHOLE in route.attributes.communities:
            return self._sinks.get(route.session.neighbour.family, route.hop.address)
        return route.hop.address

    def as_sent(self, route: Route, receiver: Participant, next_hop: Address) -> Attributes:
        """The announcer's wishes come first, so a community that an export rule adds stays."""
        attributes = route.attributes.via(next_hop, None)
        if (attributes.communities or attributes.large_communities) and self._actions:
            attributes = self._actions.carry_out(attributes, receiver.bit)
        return for_participant(route, receiver.bit, attributes)
