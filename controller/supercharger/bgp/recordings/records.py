"""What both formats have in common, so that they give the same events."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

from supercharger.model.addresses import Address, Prefix
from supercharger.model.events import BgpEvent, SessionDown, Update
from supercharger.model.routes import Attributes

Record: TypeAlias = tuple[float, int, bool, BgpEvent]
"""The time, the sending peer's AS, whether this is an entry of a table dump, and the event."""

_ESTABLISHED = 6
_MEMO_SIZE = 1 << 17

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
        if len(self) >= _MEMO_SIZE:
            self.clear()
        value = self[key] = self._function(key)
        return value


class Sessions:
    """Folds a peer's several paths to a prefix (ADD-PATH, RFC 7911) into one: the latest."""

    def __init__(self) -> None:
        self._paths: dict[Address, dict[Prefix, dict[int, Attributes]]] = {}

    def announce(
        self, peer: Address, prefix: Prefix, path_id: int, attributes: Attributes
    ) -> Update:
        paths = self._paths.setdefault(peer, {}).setdefault(prefix, {})
        paths.pop(path_id, None)
        paths[path_id] = attributes
        return Update(peer, attributes, (prefix,))

    def withdraw(self, peer: Address, prefix: Prefix, path_id: int) -> Update:
        prefixes = self._paths.get(peer, {})
        paths = prefixes.get(prefix, {})
        paths.pop(path_id, None)
        if paths:
            return Update(peer, next(reversed(paths.values())), (prefix,))
        prefixes.pop(prefix, None)
        return Update(peer, None, (), (prefix,))

    def updates(
        self,
        peer: Address,
        attributes: Attributes | None,
        prefixes: Sequence[Prefix],
        path_ids: Sequence[int],
    ) -> Iterator[Update]:
        """Announce the prefixes, or withdraw them if there are no attributes."""
        if path_ids:
            for prefix, path_id in zip(prefixes, path_ids, strict=True):
                if attributes:
                    yield self.announce(peer, prefix, path_id, attributes)
                else:
                    yield self.withdraw(peer, prefix, path_id)
        elif prefixes:
            yield (
                Update(peer, attributes, prefixes)
                if attributes
                else Update(peer, None, (), prefixes)
            )

    def change_state(self, peer: Address, old: int, new: int) -> SessionDown | None:
        if old != _ESTABLISHED or new == _ESTABLISHED:
            return None
        self._paths.pop(peer, None)
        return SessionDown(peer, "the recorded session ended")
