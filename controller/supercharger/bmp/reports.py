"""Turns what one connection carries into events. It does no I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

from supercharger.bgp.wire import messages as bgp
from supercharger.bgp.wire.add_path import PathDecoder
from supercharger.bmp import messages
from supercharger.bmp.messages import HEADER, PEER_HEADER_SIZE, BmpError, PeerHeader
from supercharger.model.addresses import Address, Family, Prefix, prefix_family
from supercharger.model.events import (
    EndOfRib,
    Ignored,
    Monitored,
    PathUpdate,
    SessionDown,
    SessionUp,
    Update,
    named,
)
from supercharger.model.routes import Attributes

MAX_PEERS = 10_000

_BATCH_SIZE = 8192
"""Bytes read in one go: a hundred of FRR's messages, in less than a millisecond."""
_END_OF_RIB_SIZE = PEER_HEADER_SIZE + bgp.HEADER_SIZE + 11
_FAMILIES = frozenset([bgp.IPV4, bgp.IPV6])
_FRR_REPORTS_AS_RECEIVED = (10, 7)
"""Before this version, FRR writes a route as if it were sending it to the peer that it is from."""


@dataclass
class _Peer:
    address: Address
    asn: int
    router_id: int
    two_byte_as: bool = False
    add_path: frozenset[bytes] = frozenset()
    added_to_paths: tuple[int, ...] = ()
    """What the router puts in front of each AS path, and its table does not have."""


@dataclass
class _Run:
    """One peer's routes in a row, of one family: all withdrawn or all with the same attributes."""

    peer: _Peer
    attributes: Attributes | None
    prefixes: list[Prefix]


class Reports:
    """Only routes after the router's policy make events, each after a `SessionUp` of its peer.

    FRR sends a message for each prefix. Those are joined, since an event costs more than a prefix.
    """

    def __init__(self, router: Address, asn: int) -> None:
        self._router = router
        self._asn = asn
        self._frr: tuple[int, int] | None = None
        self._peers: dict[Address, _Peer] = {}
        self._decoders: dict[tuple[bool, frozenset[bytes]], PathDecoder] = {}
        self._identity = b""
        self._header: PeerHeader | None = None
        self._runs: dict[Address, _Run] = {}
        self._events: list[Monitored] = []
        self._announcements = True
        self.pre_policy = 0
        """How many messages had routes from before the router's policy."""
        self.post_policy = 0

    def read(self, data: bytes, at: int, announcements: bool = True) -> tuple[list[Monitored], int]:
        """The events of some whole messages from `at` on, and where they end. Raises BmpError.

        Without `announcements`, those that come before the first withdrawal may be left out.
        """
        self._announcements = announcements
        stop = at + _BATCH_SIZE
        while at < stop and len(data) - at >= HEADER.size:
            kind, size = messages.read_header(data, at)
            if at + size > len(data):
                break
            self._message(kind, data[at + HEADER.size : at + size])
            at += size
        self._end_runs()
        events, self._events = self._events, []
        return events, at

    def _message(self, kind: int, body: bytes) -> None:
        """Other types, unknown ones too, are skipped (RFC 7854, section 4.1)."""
        if kind == messages.ROUTE_MONITORING:
            self._routes(body)
        elif kind == messages.PEER_UP and (header := PeerHeader.decode(body)).wanted:
            self._peer_up(header, messages.opens(body))
        elif kind == messages.PEER_DOWN and (header := PeerHeader.decode(body)).wanted:
            # FRR begins by reporting every session that is not up.
            if peer := self._peers.pop(header.address, None):
                self._tell(peer, SessionDown(peer.address, messages.why_down(body)))
        elif kind == messages.INITIATION:
            self._frr = messages.frr_version(body) or self._frr
        elif kind == messages.TERMINATION:
            raise BmpError(messages.why_terminated(body))

    def _peer_up(self, header: PeerHeader, opens: tuple[bgp.Open, bgp.Open] | None) -> _Peer:
        """A router may say so once for each of its tables, and not at all of its own routes."""
        peer = self._peers.get(header.address)
        if peer is None:
            if len(self._peers) >= MAX_PEERS:
                raise BmpError(f"it reports more than {MAX_PEERS:,} peers")
            peer = self._peers[header.address] = _Peer(*header[:3])
            self._tell(peer, SessionUp(peer.address, peer.router_id))
        if self._frr and self._frr < _FRR_REPORTS_AS_RECEIVED:
            local_as = opens[0].asn if opens else self._asn
            if peer.asn != local_as:
                peer.added_to_paths = tuple(dict.fromkeys([local_as, self._asn]))
            peer.two_byte_as = bool(opens and not opens[1].four_byte_as)
        if opens and not self._frr:  # FRR leaves path identifiers out.
            peer.add_path = opens[0].add_path.receives & opens[1].add_path.sends & _FAMILIES
        return peer

    def _routes(self, body: bytes) -> None:
        header, identity = self._header, body[: messages.PEER_IDENTITY_SIZE]
        if header is None or identity != self._identity:
            header = self._header = PeerHeader.decode(body)
            self._identity = identity
        if not header.wanted:
            return
        if not header.post_policy:
            self.pre_policy += len(body) > _END_OF_RIB_SIZE
            return
        self.post_policy += len(body) > _END_OF_RIB_SIZE
        if not self._announcements and messages.only_announces(body):
            return
        update, _ = messages.bgp_message(body, PEER_HEADER_SIZE, bgp.UPDATE)
        peer = self._peers.get(header.address)
        try:
            events = self._decoder(header, peer).decode(update)
        except bgp.ProtocolError as error:
            raise BmpError(f"an UPDATE inside it is malformed: {error}") from None
        for event in events:
            if peer is None and isinstance(event, EndOfRib):
                continue
            peer = peer or self._peer_up(header, None)
            if isinstance(event, Update):
                self._announcements |= bool(event.withdrawn)
                self._extend(peer, None, event.withdrawn)
                self._extend(peer, event.attributes, event.announced)
            elif isinstance(event, EndOfRib):
                family = named(event.family or Family.IPV4, peer.address)
                self._tell(peer, EndOfRib(peer.address, family))
            elif isinstance(event, PathUpdate | Ignored):
                self._tell(peer, event._replace(neighbour=peer.address))

    def _decoder(self, header: PeerHeader, peer: _Peer | None) -> PathDecoder:
        """Peers share them, so that what they remember does not grow with the number of peers."""
        key = header.two_byte_as, frozenset[bytes]()
        if peer:
            key = header.two_byte_as or peer.two_byte_as, peer.add_path
        if key not in self._decoders:
            self._decoders[key] = PathDecoder(0, not key[0], True, key[1])
        return self._decoders[key]

    def _extend(
        self, peer: _Peer, attributes: Attributes | None, prefixes: Sequence[Prefix]
    ) -> None:
        if not prefixes:
            return
        run = self._runs.get(peer.address)
        family = prefix_family(prefixes[0])
        if run and run.attributes == attributes and prefix_family(run.prefixes[0]) is family:
            run.prefixes += prefixes
            return
        if run:
            self._end_run(run)
        self._runs[peer.address] = _Run(peer, attributes, list(prefixes))

    def _end_run(self, run: _Run) -> None:
        peer, attributes = run.peer, run.attributes
        if attributes is None:
            update = Update(peer.address, None, (), run.prefixes)
        else:
            for asn in peer.added_to_paths:
                if attributes.as_path[:1] == (asn,):
                    attributes = attributes._replace(as_path=attributes.as_path[1:])
            update = Update(peer.address, attributes, run.prefixes)
        self._events.append(Monitored(self._router, peer.asn, peer.router_id, update))

    def _end_runs(self) -> None:
        for run in self._runs.values():
            self._end_run(run)
        self._runs.clear()

    def _tell(
        self, peer: _Peer, event: PathUpdate | EndOfRib | SessionUp | SessionDown | Ignored
    ) -> None:
        self._end_runs()
        self._events.append(Monitored(self._router, peer.asn, peer.router_id, event))
