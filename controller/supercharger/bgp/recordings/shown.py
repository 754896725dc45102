"""What the readers of a router's `show` commands, and of other tools' text, have in common."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from supercharger.bgp.recordings import choices
from supercharger.bgp.recordings.bgpdump import Parser, number
from supercharger.bgp.recordings.records import HOW_TO_DUMP, Entry, Record, TableHead, is_own
from supercharger.errors import InputError
from supercharger.model.addresses import Address
from supercharger.textfile import Stream, unstyled

MOST_ROUTES_TO_A_PREFIX = 10_000
OWN = "0.0.0.0"
HEAD: Entry = 0.0, 0, True, TableHead({}, shows_choices=True)


class Shown(NamedTuple):
    """A route as the router printed it. What it left out is empty."""

    peer: str
    next_hop: str
    path: str
    origin: str
    local_pref: str = ""
    med: str = ""
    weight: str = ""
    communities: str = ""
    best: bool = False


class Text:
    def __init__(self, stream: Stream, warn: Callable[[str], None]) -> None:
        self._stream, self._warn = stream, warn
        self.parser = Parser()
        self.number = 0
        """Of the line that is being read."""
        self.in_last_line = False
        """It has no line break, and so may be cut short."""
        self.whole = True
        self._any_route = False
        self._asns: dict[Address, int] = {}

    def lines(self) -> Iterator[str]:
        for lines in self._stream.line_batches():
            for line in lines:
                self.number += 1
                yield unstyled(line)
        if self._stream.tail.strip() and not self._stream.cut_short:
            self.number, self.in_last_line = self.number + 1, True
            yield unstyled(self._stream.tail)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns a ValueError into an error that names the line, and warns of what was left out."""
        path = self._stream.path
        try:
            yield
        except ValueError as error:
            if not (self.in_last_line and self._any_route):
                raise InputError(f"{path}: line {self.number}: {error}") from None
            self.whole = False
        if not self._any_route:
            raise InputError(f"{path}: no route could be read.\n{HOW_TO_DUMP}")
        self.parser.report(path, self._warn)
        if self._stream.cut_short or not self.whole:
            self._warn(f"{path}: cut short in line {self.number}; using what comes before")

    def records(self, *fields: str) -> Iterator[Record]:
        """From the fields of a line of `bgpdump -m`."""
        if record := self.parser.parse("|".join(fields), self.number):
            self._any_route = True
            yield record

    def table_entries(self, prefix: str, routes: Sequence[Shown]) -> Iterator[Record]:
        """All the usable routes to one prefix."""
        if len(routes) > MOST_ROUTES_TO_A_PREFIX:
            raise ValueError(
                f"more routes to {prefix} than the limit of {MOST_ROUTES_TO_A_PREFIX:,}"
            )
        parser = self.parser
        if not routes or (announced := parser.prefix(prefix, self.number)) is None:
            return
        found = []
        for r in routes:
            text = f"{r.path}|{r.origin}|{r.next_hop}|{r.local_pref}|{r.med}|{r.communities}|"
            known = parser.attributes[text]
            found.append(known._replace(local_pref=0) if r.local_pref == "0" else known)
        found = choices.weighed(found, [number(r.weight or "0", "a weight") for r in routes])
        chosen = next((index for index, route in enumerate(routes) if route.best), None)
        if chosen is not None:
            found[chosen] = choices.winning(found, chosen)
        for index, (route, attributes) in enumerate(zip(routes, found, strict=True)):
            peer = parser.addresses[route.peer]
            if is_own(peer) and chosen not in (None, index):
                continue
            # These tables do not give a peer's AS.
            if peer not in self._asns and attributes.as_path:
                first = attributes.as_path[0]
                self._asns[peer] = first if isinstance(first, int) else 0
            self._any_route = True
            yield 0.0, self._asns.get(peer, 0), True, parser.route(peer, announced, attributes)
