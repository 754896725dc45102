"""What both formats have in common, so that they give the same events."""

from collections.abc import Callable, Sequence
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


def update(peer: Address, attributes: Attributes | None, prefixes: Sequence[Prefix]) -> Update:
    return Update(peer, attributes, prefixes) if attributes else Update(peer, None, (), prefixes)


class Sessions:
    """Folds a peer's several paths to a prefix (ADD-PATH, RFC 7911) into one: the latest."""

    def __init__(self) -> None:
        self._paths: dict[Address, dict[Prefix, dict[int, Attributes]]] = {}

    def change(
        self, peer: Address, prefix: Prefix, path_id: int, attributes: Attributes | None
    ) -> Update:
        """Announce one path, or withdraw it if there are no attributes."""
        prefixes = self._paths.setdefault(peer, {})
        paths = prefixes.setdefault(prefix, {})
        paths.pop(path_id, None)
        if attributes:
            paths[path_id] = attributes
        if not paths:
            del prefixes[prefix]
        return update(peer, next(reversed(paths.values()), None), (prefix,))

    def change_state(self, peer: Address, old: int, new: int) -> SessionDown | None:
        if old != _ESTABLISHED or new == _ESTABLISHED:
            return None
        self._paths.pop(peer, None)
        return SessionDown(peer, "the recorded session ended")
