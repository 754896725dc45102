"""What all formats have in common, so that they give the same events."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from supercharger.model.addresses import (
    FIRST_IPV6_PREFIX,
    IPV6,
    Address,
    Family,
    Prefix,
    prefix_family,
)
from supercharger.model.events import BgpEvent, Ignored, SessionDown, Update
from supercharger.model.routes import Attributes

Record: TypeAlias = tuple[float, int, bool, BgpEvent]
"""The time, the sending peer's AS, whether this is an entry of a table dump, and the event."""


class TableHead(NamedTuple):
    """A table starts here."""

    router_ids: Mapping[Address, int]
    shows_choices: bool = False
    """It is a router's own view, and means nothing without its preferences and next hops."""


class Rows(NamedTuple):
    """Routes that follow each other in a table, as columns: far cheaper than events."""

    peers: list[Address]
    asns: list[int]
    attributes: list[Attributes]
    prefixes: list[Prefix]

    def records(self, time: float) -> Iterator[Record]:
        for peer, asn, attributes, prefix in zip(*self, strict=True):
            yield time, asn, True, tuple.__new__(Update, (peer, attributes, (prefix,), ()))


Entry: TypeAlias = tuple[float, int, bool, BgpEvent | TableHead | Rows]

HOW_TO_DUMP = """\
To get a router's table:
  FRR       vtysh -c 'show ip bgp json' > FILE
  BIRD      birdc show route all > FILE
  Cisco     terminal length 0, then show ip bgp, and save the session
  OpenBGPD  dump table-v2 "FILE" 300 in bgpd.conf
  GoBGP     an [[mrt-dump]] section with type = "table\""""

MOST_PATHS = 256

_USUAL_LOCAL_PREF = 100
_ESTABLISHED = 6
MEMO_SIZE = 1 << 17

K = TypeVar("K")
V = TypeVar("V")


class Memo(dict[K, V]):
    """Remembers a function's results, so that equal input is parsed and stored once.

    A hit costs one dictionary lookup. When it is full it starts again.
    """

    __slots__ = ("_function",)

    def __init__(self, function: Callable[[K], V]) -> None:
        self._function = function

    def __missing__(self, key: K) -> V:
        if len(self) >= MEMO_SIZE:
            self.clear()
        value = self[key] = self._function(key)
        return value


def update(peer: Address, attributes: Attributes | None, prefixes: Sequence[Prefix]) -> Update:
    return Update(peer, attributes, prefixes) if attributes else Update(peer, None, (), prefixes)


def only(families: Collection[Family], entries: Iterable[Entry]) -> Iterator[Entry]:
    """Routes of any other family are counted as ignored."""
    unwanted = next((family for family in Family if family not in families), None)
    if unwanted is None:
        yield from entries
        return
    six = unwanted is Family.IPV6
    for entry in entries:
        event = entry[3]
        if type(event) is Update and ((event[2] or event[3])[0] >= FIRST_IPV6_PREFIX) is six:
            for kind, prefixes in (f"{unwanted}_withdrawn", event[3]), (unwanted.value, event[2]):
                if prefixes:
                    yield *entry[:3], Ignored(event.neighbour, kind, len(prefixes))
        elif type(event) is Rows and prefix_family((max if six else min)(event[3])) is unwanted:
            yield from only(families, event.records(entry[0]))
        else:
            yield entry


def is_own(peer: Address) -> bool:
    """A router lists the routes that it originates under the unspecified address."""
    return peer in (0, IPV6)


def preference(route: Attributes) -> int:
    return _USUAL_LOCAL_PREF if route.local_pref is None else route.local_pref


def rank(route: Attributes) -> tuple[int, int, int]:
    """The first steps of the decision process. Lower is better."""
    return -preference(route), len(route.as_path), route.origin


def best_path(paths: Sequence[Attributes]) -> Attributes:
    """Of one peer's paths to a prefix. Among equals it is the first."""
    best = min(paths, key=rank)
    rivals = (p for p in paths if rank(p) == rank(best) and p.as_path[:1] == best.as_path[:1])
    return min(rivals, key=lambda path: path.med or 0)


class Sessions:
    """Folds a peer's several paths to a prefix (ADD-PATH, RFC 7911) into one: the best."""

    def __init__(self) -> None:
        self._paths: dict[Address, dict[Prefix, dict[int, Attributes]]] = {}

    def change(
        self, peer: Address, prefix: Prefix, path_id: int, attributes: Attributes | None
    ) -> Update:
        """Announce one path, or withdraw it if there are no attributes."""
        prefixes = self._paths.setdefault(peer, {})
        paths = prefixes.setdefault(prefix, {})
        if not attributes:
            paths.pop(path_id, None)
        elif len(paths) < MOST_PATHS or path_id in paths:
            paths[path_id] = attributes
        if not paths:
            del prefixes[prefix]
        return update(peer, best_path([*paths.values()]) if paths else None, (prefix,))

    def change_state(self, peer: Address, old: int, new: int) -> SessionDown | None:
        if old != _ESTABLISHED or new == _ESTABLISHED:
            return None
        self._paths.pop(peer, None)
        return SessionDown(peer, "the recorded session ended")
