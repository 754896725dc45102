"""One ExaBGP's API: its lines become sessions and events, and our UPDATEs its commands."""

import asyncio
import itertools
import re
from collections import deque
from collections.abc import Callable, Mapping
from typing import cast

from supercharger.bgp.connection import Connection, State
from supercharger.bgp.exabgp import lines
from supercharger.bgp.pacing import SlicedReader
from supercharger.bgp.sessions import Neighbour
from supercharger.bgp.tcp import LINGER_S
from supercharger.bgp.wire import messages
from supercharger.bgp.wire.attributes import encode_attributes, split_attributes
from supercharger.bgp.wire.messages import CEASE, KEEPALIVE, OPEN, Notification, frame
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    family_of,
    format_address,
    format_prefix,
    of_family,
    parse_address,
    parse_prefix,
    prefix_family,
)
from supercharger.model.events import Cease, EndOfRib, Ignored, Loss, Update
from supercharger.model.routes import Attributes

LONGEST_LINE = 1 << 20
_COMMANDS_AHEAD = 100
_NOWHERE = {Family.IPV4: "0.0.0.0", Family.IPV6: "::"}
_SERIALS = itertools.count()
_OUR_ROUTE = re.compile(
    r"neighbor (\S+) local-ip .*? ipv[46] unicast (\S+) (.*attribute \[ 0x01 )?"
)
"""A line of `show adj-rib out extensive`. Nobody else gives ORIGIN as raw bytes."""
_UNREAD = re.compile(r"notification sent \((3,|1,0\))")
"""ExaBGP finds an UPDATE malformed, or its parser raises."""


class _Session(Connection):
    """A session whose socket, OPEN and timers are ExaBGP's."""

    def __init__(self, neighbour: Neighbour, api: "Api") -> None:
        super().__init__(neighbour, outgoing=True)
        self.announced: set[Prefix] = set()
        self.complete: set[Family] = set()
        """The families in which we have sent End-of-RIB."""
        self._held: list[str] | None = None
        self._api = api
        self._internal = neighbour.remote.asn == neighbour.local.asn
        neighbour.connected(self)

    @property
    def ready(self) -> bool:
        return self._api.ready and len(self._held or ()) < _COMMANDS_AHEAD

    def take(self, kind: int, body: bytes = b"") -> None:
        if self.state is not State.CLOSED:
            self._take(frame(kind, body), 0)

    def command(self, text: str) -> None:
        if self._held is None:
            self._api.command(f"neighbor {format_address(self._neighbour)} {text}")
        else:
            self._held.append(text)

    def ask_for_routes(self, family: Family) -> None:
        self.command(f"announce route-refresh {family} unicast")

    def prime(self) -> None:
        """ExaBGP drops the withdrawals among a session's first routes, so let none be needed."""

        def release() -> None:
            held, self._held = self._held or [], None
            for command in held:
                self.command(command)

        family = self.families[0]
        self.command(f"withdraw route {_NOWHERE[family]}/{family.bits} next-hop {_NOWHERE[family]}")
        self._api.after_all(release)
        self._held = []

    def write(self, data: bytes) -> None:
        wide, at = self._theirs.four_byte_as, 0
        decoder = UpdateDecoder(self._neighbour, wide, True, self.families, extended_next_hop=True)
        while at < len(data):
            kind, size = messages.read_header(data, at)
            body, at = data[at + messages.HEADER_SIZE : at + size], at + size
            for event in decoder.decode(body) if kind == messages.UPDATE else ():
                if isinstance(event, Update):
                    self.send(event.attributes, [*event.announced, *event.withdrawn])
                elif isinstance(event, EndOfRib):
                    family = event.family or family_of(self._neighbour)
                    self.command(f"announce eor {family} unicast")
                    self.complete.add(family)
                    if self._api.shared:
                        self._api.command("show adj-rib out extensive")

    def send(self, attributes: Attributes | None, prefixes: list[Prefix]) -> None:
        """ExaBGP sends together all that waits with the same attributes, whatever came between.

        So that no route overtakes a later one, each command differs in a way that is not sent.
        """
        serial = next(_SERIALS) % (1 << 16)
        if attributes is None:
            self.announced.difference_update(prefixes)
            nowhere = _NOWHERE[prefix_family(prefixes[0] if prefixes else 0)]
            words = f"withdraw attributes next-hop {nowhere} local-preference {serial}"
        else:
            self.announced.update(prefixes)
            words = f"announce attributes {_describe(attributes, self._api.version)}"
            if not self._internal:
                words += f" local-preference {serial}"
            elif self._api.version > 4:
                words += "".join(" [ ]" if bit == "1" else " ( )" for bit in f"{serial:b}")
        for at in range(0, len(prefixes), 100):
            self.command(f"{words} nlri {' '.join(map(format_prefix, prefixes[at : at + 100]))}")

    def close(self, notification: Notification, cause: str = "") -> None:
        """With graceful restart ExaBGP sends no Cease, so our routes are withdrawn instead."""
        if self.state is not State.CLOSED:
            subcode = notification.subcode if notification.code == CEASE else Cease.RESET
            self._held = None
            for family in self.families:
                self.send(None, of_family(self.announced, family))
            self._api.after_all(lambda: self.command(f"teardown {subcode}"))
            self._end(f"had ExaBGP end it for {notification} {cause}".strip(), notification.loss)

    def drop(self, reason: str, loss: Loss = Loss.DROPPED) -> None:
        if self.state is not State.CLOSED:
            self._end(reason, loss)
        self.abort()

    def abort(self) -> None:
        self.released.set()

    def _end(self, reason: str, loss: Loss) -> None:
        self.state = State.CLOSED
        self._loop.call_later(5 * LINGER_S, self.abort)
        self._owner.closed(self, reason, loss)


def _describe(attributes: Attributes, version: int) -> str:
    """Raw bytes, but for what depends on the session. The path comes last."""
    words = [f"next-hop {format_address(attributes.next_hop)}"]
    for flags, code, value in split_attributes(encode_attributes(attributes)):
        if code == 7:
            speaker = format_address(int.from_bytes(value[4:]))
            words.append(f"aggregator ( {int.from_bytes(value[:4])}:{speaker} )")
        elif code not in (2, 3):
            words.append(f"attribute [ {code:#04x} {flags:#04x} 0x{value.hex()} ]")
    around_set = "( {} )" if version == 4 else "] ( {} ) ["
    path = [
        str(hop) if isinstance(hop, int) else around_set.format(" ".join(map(str, hop)))
        for hop in attributes.as_path
    ]
    return " ".join([*words, "as-path [", *path, "]"])


class Api(asyncio.Protocol):
    def __init__(self, neighbours: Callable[[], Mapping[Address, Neighbour]], shared: bool) -> None:
        self.shared = shared
        """Whether it may have sessions, and routes of ours, from before we met."""
        self.version = 5
        self.heard = 0
        """How many lines it has written."""
        self.connected = False
        self.overstrict = False
        """Whether it has reset a session for an UPDATE that our codec had let pass."""
        self.session_ended: asyncio.Future[None] = asyncio.Future()
        self.lost = asyncio.Event()
        self._neighbours = neighbours
        self._sessions: dict[Address, _Session] = {}
        self._opens: dict[Address, bytes] = {}
        self._raw: set[Address] = set()
        self._shown: dict[str, str] = {}
        self._unanswered: deque[list[Callable[[], object]]] = deque()
        self._torn_down: set[str] = set()
        self._skipping = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._reader = SlicedReader(self.transport, self._take, self.close, self._busy)
        if self.shared:
            self.command("show neighbor extensive")

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._reader.feed_end()

    def close(self) -> None:
        self._reader.stop()
        self.transport.abort()
        for session in self._sessions.values():
            session.drop("ExaBGP or its API process died", Loss.LOCAL)
        self.lost.set()

    @property
    def ready(self) -> bool:
        return len(self._unanswered) < _COMMANDS_AHEAD

    def command(self, text: str) -> None:
        if not self.transport.is_closing():
            self._unanswered.append([])
            self.transport.write(text.encode() + b"\n")

    def after_all(self, action: Callable[[], object]) -> None:
        """Call it when ExaBGP has carried out the commands so far, some of which it defers."""
        if self._unanswered:
            self._unanswered[-1].append(action)
        else:
            action()

    def _busy(self) -> bool:
        return any(neighbour.local.busy() for neighbour in list(self._neighbours().values())[:1])

    def _take(self, data: bytes, at: int) -> int:
        end = data.find(b"\n", at) + 1
        if not end and len(data) - at <= LONGEST_LINE:
            return at
        text = data[at : end or at + 200].decode(errors="replace").rstrip()
        skipped, self._skipping = self._skipping, not end
        self.heard += 1
        try:
            if not skipped and (not end or end - at > LONGEST_LINE):
                raise ValueError("over a million characters long")
            line = None if skipped else self._read(text)
        except ValueError as error:
            named = re.search(r'"peer": "([\da-f.:]+)"', text[:1000])
            self._count(named[1] if named else "", "exabgp-line", f"{error}: {text[:200]!r}")
        else:
            if line:
                self._hear(line)
        return end or len(data)

    def _count(self, name: str, kind: str, detail: str) -> None:
        """What concerns no neighbour of ours is put down to the first."""
        known = {format_address(a): n for a, n in self._neighbours().items()}
        if neighbour := known.get(name) or next(iter(known.values()), None):
            neighbour.report(Ignored(neighbour.remote.address, kind, detail=detail))

    def _read(self, text: str) -> lines.Line | None:
        if text in ("done", "error"):
            self._shown = {}
            for action in self._unanswered.popleft() if self._unanswered else ():
                action()
            # One for a session that has just ended is bound to fail.
            if text == "error" and any(
                s.state is State.ESTABLISHED for s in self._sessions.values()
            ):
                self._count("", "exabgp-command", "ExaBGP refused a command; its log says why")
        elif route := _OUR_ROUTE.match(text):
            session, prefix = self._sessions.get(parse_address(route[1])), parse_prefix(route[2])
            told = session and prefix_family(prefix) in session.complete
            if route[3] and session and told and prefix not in session.announced:
                session.send(None, [prefix])
        elif text.startswith("Neighbor "):
            self._shown = {"neighbor": text.split()[1]}
        elif not text or (text[0] in " \t" and self.shared):
            return self._show(text.lower().split())
        elif not (self.shared and text.startswith("neighbor ") and " local-ip " in text):
            return lines.parse(text)
        return None

    def _hear(self, line: lines.Line) -> None:
        address, self.version = line.neighbour, line.version
        neighbour, session = self._neighbours().get(address), self._sessions.get(address)
        if line.state == "IDLE" and self.connected and not self.shared:
            # With one attempt allowed, this is all that ExaBGP says of a lost connection.
            line = line._replace(state="down", reason="closing connection")
        self.connected |= line.state == "connected"
        if line.state == "down" and (self.shared or not self.session_ended.done()):
            self._end(address, neighbour, line.reason)
        if neighbour is None:
            name = format_address(address)
            self._count(name, "unknown-neighbour", f"ExaBGP tells of {name}, which is no such peer")
        elif line.state == "up":
            self._torn_down.discard(format_address(address))
            theirs = self._opens.get(address) or lines.open_body(line.asn, address)
            if session := self._begin(neighbour, theirs):
                session.prime()
        elif line.state == "found":
            if session := self._begin(neighbour, line.messages[0][1]):
                for family in session.families:
                    session.ask_for_routes(family)
        elif line.raw or address not in self._raw:
            if line.raw:
                self._raw.add(address)
            for kind, body in line.messages:
                if kind == OPEN and not session:
                    self._opens[address] = body
                elif session and kind != messages.ROUTE_REFRESH:  # ExaBGP answers that itself.
                    session.take(kind, body)

    def _end(self, address: Address, neighbour: Neighbour | None, reason: str) -> None:
        if not self.session_ended.done():
            self.session_ended.set_result(None)
        self._opens.pop(address, None)
        self._raw.discard(address)
        self._shown = {}
        session = self._sessions.pop(address, None)
        if not session and neighbour and not (neighbour.connections or neighbour.idle):
            session = _Session(neighbour, self)  # Only to have the cause logged.
        if session:
            cause, loss = lines.explain(reason)
            if not self.shared and session.state is State.ESTABLISHED and _UNREAD.search(reason):
                self.overstrict, loss = True, Loss.LOCAL
            session.drop(cause, loss)

    def _begin(self, neighbour: Neighbour, theirs: bytes) -> _Session | None:
        if neighbour.connections or neighbour.idle:
            return None
        session = self._sessions[neighbour.remote.address] = _Session(neighbour, self)
        session.take(OPEN, theirs)
        session.take(KEEPALIVE)
        return session

    def _show(self, words: list[str]) -> lines.Line | None:
        """Read `show neighbor extensive`, for a session that began without us."""
        if len(words) > 1 and self._shown:
            self._shown[words[0].rstrip(":")] = " ".join(words[-2:])
        shown = self._shown
        if words[:1] != ["families"] or shown.get("state") != "state established":
            return None
        neighbour = self._neighbours().get(parse_address(shown["neighbor"]))
        if neighbour is None or neighbour.connections or neighbour.idle:
            return None
        refresh = shown.get("route-refresh", shown.get("route"))
        if not refresh == shown.get("asn4") == "enabled enabled":
            # Only a new session makes this neighbour send its table again, or shows its OPEN.
            # If we are not told of that one either, a third would be no better.
            if shown["neighbor"] not in self._torn_down:
                self._torn_down.add(shown["neighbor"])
                self.command(f"neighbor {shown['neighbor']} teardown {Cease.RESET}")
            return None
        (_, asn), (ours, router_id) = (shown.get(key, "").split() for key in ("as", "id"))
        if router_id == ours:  # ExaBGP 4.2 shows its own in both columns.
            router_id = shown["neighbor"]
        theirs = OPEN, lines.open_body(int(asn), parse_address(router_id))
        return lines.Line(neighbour.remote.address, 0, 0, self.version, "found", "", (theirs,))
