"""What the commands, `explain` and the metrics ask of a role, and each role's answers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeAlias, TypeVar

from supercharger.config import Peer
from supercharger.core.beside.copies import Copies, held
from supercharger.core.beside.reports import UNBEATEN
from supercharger.core.beside.role import BesideRole, LinkTags
from supercharger.core.dataplane.entries import Key
from supercharger.core.dataplane.ids import numbers_in
from supercharger.core.dataplane.trace import tag_fields
from supercharger.core.engine import Engine
from supercharger.core.exchange.loc_rib import NOTHING
from supercharger.core.exchange.role import ExchangeRole
from supercharger.core.exchange.steering import Policies
from supercharger.core.exchange.supersets import IN_SEATS
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.router.role import RouterRole
from supercharger.core.router.router_out import RouterOut
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.decision import leaders
from supercharger.core.routing.export_policy import export_route
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.tags.groups import Group
from supercharger.core.tags.layout import GROUP, MASK, SUPERSET
from supercharger.core.tags.table import Tag, Tags
from supercharger.errors import InputError
from supercharger.model.addresses import Address, Prefix, around, host_prefix, of_family
from supercharger.model.routes import Attributes
from supercharger.views import cache, policy, routes, tags
from supercharger.views.neighbours import NeighbourRow, Sent, neighbour
from supercharger.views.routes import PrefixRow, RejectedRow, Told
from supercharger.views.tags import FieldRow, GroupRow, PoolRow, TagRow

Client = TypeVar("Client", bound=Tags)
Peers: TypeAlias = dict[str, list[NeighbourRow]]


class View(Protocol[Client]):
    """A client is a router or a participant, and goes by its tags. Long answers come in slices."""

    engine: Engine[Any]
    clients: Mapping[str, Client]
    """The first family's tags of each. Every method takes those of one family."""
    policies: Policies | None
    tells_drained_peers: bool

    def peers(self, clients: list[Client]) -> Iterator[Peers]: ...
    def groups(self, clients: list[Client], narrowed: bool) -> Iterator[list[GroupRow]]: ...
    def sent(self, client: Client) -> Sent: ...
    def prefix(self, client: Client, prefix: Prefix) -> PrefixRow: ...
    def lookup(self, client: Client, address: Address) -> tuple[Prefix | None, Told]: ...
    def fields(self, client: Client, tag: Tag) -> list[FieldRow]: ...
    def sent_prefixes(self, receiver: Neighbour) -> Iterable[Prefix]: ...
    def sent_to(self, receiver: Neighbour, prefix: Prefix) -> tuple[Route, Attributes] | None: ...

    @property
    def drained(self) -> bool:
        """Whether `drain` has given the clients real next hops."""

    def way_in(self, client: Client, told: Told) -> tuple[int, int]:
        """The port and the VLAN by which its packets reach the switch."""
        return client.ports[0], 0

    def holders(self, clients: list[Client]) -> list[Client]:
        """The clients' own tags, and any that they share."""
        return clients

    def rejected(self, client: Client, prefix: Prefix) -> list[RejectedRow]:
        return policy.rejected(self.engine.site.import_policy, prefix)

    def tag(self, client: Client, tag: Tag, packets: Counter[Key]) -> TagRow:
        return tags.tag(client, tag, packets)

    def pool(self, client: Client) -> PoolRow:
        return tags.pool(client)


class RouterView(View[Tags]):
    policies = None
    tells_drained_peers = True

    def __init__(self, engine: Engine[RouterRole]) -> None:
        self.engine, self._role = engine, engine.role
        self._outs: dict[Tags, RouterOut] = {
            each: out for out in engine.role.routers.values() for each in out.all_tags
        }
        self.clients = {client.name: client.channels[0] for client in self._outs}

    def peers(self, clients: list[Tags]) -> Iterator[Peers]:
        engine = self.engine
        for peer in list(self._role.peers.values()):
            row = neighbour(engine, peer.neighbour)
            row |= {"asn": peer.settings.asn, "exported": len(peer.sent)}
            row["misdirected"] = self._role.misdirected.packets_of(peer.neighbour)
            yield {"peers": [row]}
        for client in clients:
            out = self._outs[client]
            row = {**neighbour(engine, out.neighbour), **self.sent(client), "drained": out.drained}
            row["pending"] += engine.pending
            yield {"routers": [row]}

    def groups(self, clients: list[Tags], narrowed: bool) -> Iterator[list[GroupRow]]:
        prefixes = Counter[Group]()
        for client in self._outs:
            for tag in client.by_mac.values():
                prefixes[tag.group] += tag.routes
        used = {tag.group for client in clients for tag in client.by_mac.values()}
        for group in list(self.engine.groups.by_hops.values()):
            if group in used or not narrowed:
                yield [tags.group(group, group.tags, prefixes[group])]

    def sent(self, client: Tags) -> Sent:
        out = self._outs[client]
        return Sent(prefixes=len(out.sent), protected=out.protected, pending=out.pending)

    @property
    def drained(self) -> bool:
        return any(out.drained for out in self._outs.values())

    def _sent(self, receiver: Neighbour) -> Mapping[Prefix, Any]:
        out = self._role.routers.get(receiver.address) or self._role.peers.get(receiver.address)
        if out is None:
            raise InputError(f"only the router knows what it sends to {receiver.name}")
        if receiver.address in self.engine.caches:
            raise InputError(f"{receiver.name} has a cache: see `show cache --entries`")
        return out.sent

    def sent_prefixes(self, receiver: Neighbour) -> Iterable[Prefix]:
        return self._sent(receiver)

    def sent_to(self, receiver: Neighbour, prefix: Prefix) -> tuple[Route, Attributes] | None:
        if (sent := self._sent(receiver).get(prefix)) is None:
            return None
        if receiver.is_router:
            return sent.route, sent.attributes
        return sent.route, export_route(receiver, self.engine.config.controller.asn, sent)

    def _told(self, client: Tags, prefix: Prefix | None) -> Told:
        advert = None if prefix is None else self._outs[client].sent.get(prefix)
        return Told(advert.next_hop, advert.tag, advert.route.crossings) if advert else Told()

    def prefix(self, client: Tags, prefix: Prefix) -> PrefixRow:
        known, view = self.engine.rib.table.get(prefix, NO_ROUTES), self._outs[client].view
        usable = known.usable(view)
        seen = (route for route in known.routes if view is None or route.session.neighbour in view)
        down = [route for route in seen if route not in usable]
        return routes.prefix(
            prefix, self._told(client, prefix), usable, down, self.engine.site.import_policy
        )

    def lookup(self, client: Tags, address: Address) -> tuple[Prefix | None, Told]:
        out, covering = self._outs[client], list(around(host_prefix(address)))
        tables = out.sent, self.engine.rib.table
        prefix = next((p for table in tables for p in covering if p in table), None)
        told, small = self._told(client, prefix), self.engine.caches.get(out.neighbour.address)
        if small and (next_hop := cache.next_hop_for(small, address)) != told.next_hop:
            # The packet follows the router's entry, which BGP's last change has yet to reach.
            tag = next((tag for tag in client.by_mac.values() if tag.address == next_hop), None)
            return prefix, Told(next_hop, tag)
        return prefix, told

    def fields(self, client: Tags, tag: Tag) -> list[FieldRow]:
        return tags.fields(tag, self.engine.layout.widths, self.engine.layout.unpack(tag.mac), {})


class BesideView(RouterView):
    """The router has tags for each link and family. Any of them stands for it in that family."""

    tells_drained_peers = False

    def __init__(self, engine: Engine[BesideRole]) -> None:
        super().__init__(engine)
        self._beside, self._segments = engine.role, engine.role.segments

    def peers(self, clients: list[Tags]) -> Iterator[Peers]:
        engine = self.engine
        for router, reports in self._beside.reports.items():
            for peer in [peer for peer in reports.providers.values() if peer.address]:
                segment = self._segments.of(peer.address)
                hop = engine.hops.by_address.get(peer.address)
                row = neighbour(engine, peer)
                row |= {"link": segment.name if segment else None, "family": router.family.value}
                row["asn"] = peer.settings.asn if isinstance(peer.settings, Peer) else 0
                if hop and peer.session and (hop.dead or hop.held_down):
                    row["state"] = hop.health.name.lower()
                yield {"peers": [row]}
            out = self._beside.copies[router]
            row = {**neighbour(engine, router), **self.sent(out.tags), "drained": out.drained}
            row["routes"] = reports.prefixes
            # What waits for the first copies is work to come, too.
            row["pending"] += engine.pending + (not (out.trusted or reports.doubt))
            row |= {"add_path": reports.add_path, "bmp": reports.monitored, "doubt": reports.doubt}
            yield {"routers": [row]}

    def pool(self, client: Tags) -> PoolRow:
        assert isinstance(client, LinkTags)
        return tags.pool(client) | {"link": client.segment.name}

    def way_in(self, client: Tags, told: Told) -> tuple[int, int]:
        find = self._segments.of_pool if told.tag else self._segments.of
        segment = find(told.next_hop or 0)
        return (segment.settings.router_port, segment.vlan) if segment else (client.ports[0], 0)

    def _held(self, prefix: Prefix | None) -> list[Route]:
        return [] if prefix is None else held(self.engine.rib.table.get(prefix, NO_ROUTES))

    def _told(self, client: Tags, prefix: Prefix | None) -> Told:
        """Without a copy, the router goes by its own best route. After a tie we do not know it."""
        told, known, out = super()._told(client, prefix), self._held(prefix), self._outs[client]
        if told.tag or not known:
            return told
        assert isinstance(out, Copies)
        choice = out.routers_choice(known)
        return Told(choice.attributes.next_hop if choice else None)

    def prefix(self, client: Tags, prefix: Prefix) -> PrefixRow:
        known, told = self._held(prefix), self._told(client, prefix)
        row, out = routes.prefix(prefix, told, known, []), self._outs[client]
        for each in row["routes"]:
            if each["local_pref"] == UNBEATEN:
                each["local_pref"] = None
        if known and told.next_hop is None:
            for each in row["routes"][: len(leaders(known))]:
                each["lost"] = None
        assert isinstance(out, Copies)
        why = self._beside.reports[out.neighbour].doubt or out.why_none(known)
        return row | {"unprotected": None if told.tag or not known else why}

    def lookup(self, client: Tags, address: Address) -> tuple[Prefix | None, Told]:
        prefix = next(filter(self._held, around(host_prefix(address))), None)
        return prefix, self._told(client, prefix)


class ExchangeView(View[ParticipantTags]):
    tells_drained_peers = False
    """A route server has no prefixes of its own to mark with GRACEFUL_SHUTDOWN."""

    def __init__(self, engine: Engine[ExchangeRole]) -> None:
        self.engine, self._role, self.policies = engine, engine.role, engine.role.policies
        self.clients = {client.name: client for client in engine.role.tags_of.values()}

    def peers(self, clients: list[ParticipantTags]) -> Iterator[Peers]:
        """Each port as the peer and as the router that it is."""
        for client in clients:
            protected = sum(tag.routes for tag in client.by_mac.values())
            if client.shared:
                protected = sum(k.prefixes for k, tag in client.tagged(self._role.loc_rib) if tag)
            for out in self._role.outs_with(client):
                row = neighbour(self.engine, out.neighbour)
                row |= {"participant": client.name, "asn": client.participant.settings.asn}
                pending = out.pending + self.engine.pending + out.end_of_rib_due
                row |= {"protected": protected, "pending": pending}
                row["drained"] |= out.drained
                yield {"peers": [row], "routers": [row]}

    def holders(self, clients: list[ParticipantTags]) -> list[ParticipantTags]:
        used = {client.shared for client in clients}
        return [*(each for each in self._role.shared if each in used or each.by_mac), *clients]

    def groups(self, clients: list[ParticipantTags], narrowed: bool) -> Iterator[list[GroupRow]]:
        counts, prefixes = Counter[Group](), Counter[Group]()
        for client in self.holders(clients):
            for tag in client.by_mac.values():
                prefixes[tag.group] += tag.routes
                counts[tag.group] += 1
            yield []
        yield from ([tags.group(group, n, prefixes[group])] for group, n in counts.items())

    def _names(self, participants: int) -> list[str]:
        known = self._role.participants.by_number
        return [known[number].name for number in numbers_in(participants) if number in known]

    def tag(self, client: ParticipantTags, tag: Tag, packets: Counter[Key]) -> TagRow:
        return tags.tag(client, tag, packets) | {"announcers": self._names(tag.announcers)}

    def pool(self, client: ParticipantTags) -> PoolRow:
        return tags.pool(client) | {"form": self._role.form.name, "prefixes_short": client.short}

    def sent(self, client: ParticipantTags) -> Sent:
        """One journal serves all participants, and counts for none of them."""
        return {}

    @property
    def drained(self) -> bool:
        return any(out.drained for out in self._role.outs.values())

    def sent_prefixes(self, receiver: Neighbour) -> Iterable[Prefix]:
        return of_family(self._role.loc_rib.table, receiver.family)

    def sent_to(self, receiver: Neighbour, prefix: Prefix) -> tuple[Route, Attributes] | None:
        """Nothing is kept for each participant, so this is what it has once nothing is pending."""
        client = self._role.outs[receiver.address].tags
        choice = self._role.loc_rib.table.get(prefix, NOTHING).to(client.participant.bit)
        if choice is None or receiver.session is None:
            return None
        route, next_hop = choice.route, self._told(client, prefix).next_hop or 0
        return route, self._role.participants.as_sent(route, client.participant, next_hop)

    def _told(self, client: ParticipantTags, prefix: Prefix) -> Told:
        role, participant = self._role, client.participant
        choice = role.loc_rib.table.get(prefix, NOTHING).to(participant.bit)
        if choice is None:
            return Told()
        need = None if role.outs_of(participant)[0].drained else client.need(choice.kind)
        tag = need[0].given.get(need[1]) if need else None
        return Told(tag.address if tag else role.participants.untagged_next_hop(choice.route), tag)

    def prefix(self, client: ParticipantTags, prefix: Prefix) -> PrefixRow:
        usable, bit = self.engine.rib.table.get(prefix, NO_ROUTES).usable(), client.participant.bit
        usable = [route for route in usable if self._role.participants.audience_of(route) & bit]
        return routes.prefix(
            prefix, self._told(client, prefix), usable, [], self.engine.site.import_policy
        )

    def rejected(self, client: ParticipantTags, prefix: Prefix) -> list[RejectedRow]:
        withheld = policy.withheld(self.engine.site.import_policy, prefix, client.participant.bit)
        return super().rejected(client, prefix) + withheld

    def lookup(self, client: ParticipantTags, address: Address) -> tuple[Prefix | None, Told]:
        covering = ((p, self._told(client, p)) for p in around(host_prefix(address)))
        return next(((p, told) for p, told in covering if told.next_hop), (None, Told()))

    def fields(self, client: ParticipantTags, tag: Tag) -> list[FieldRow]:
        shared = client.shared if client.by_mac.get(tag.mac) is not tag else None
        form, holder = self._role.form, shared or client
        links, announcers = tag_fields(holder.entry_of(tag), tag.mac)
        named = IN_SEATS if shared else form.announcers
        values = {GROUP: 0} | named.unpack(announcers) | form.links.unpack(links)
        values[GROUP] = tag.group.id
        widths = {GROUP: form.group_bits} | named.widths | form.links.widths
        means = {}
        if shared:
            for seat, number in named.unpack(announcers).items():
                for name in self._names(1 << number):
                    means[seat] = f"announced by {name}"
        elif tag.announcers:
            places = client.supersets.places[values[SUPERSET]]
            means[SUPERSET] = ", ".join(n for place in places for n in self._names(1 << place))
            means[MASK] = "announced by " + ", ".join(self._names(tag.announcers))
        return tags.fields(tag, widths, values, means)


def view_of(engine: Engine[Any]) -> View[Any]:
    views: dict[str, Callable[[Any], View[Any]]] = {
        "router": RouterView,
        "beside": BesideView,
        "exchange": ExchangeView,
    }
    return views[engine.config.role](engine)
