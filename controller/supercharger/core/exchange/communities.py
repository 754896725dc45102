"""The communities by which a participant tells the route server what to do with a route.

The numbers are Euro-IX's and arouteserver's, and arouteserver's order decides between two that
disagree. docs/exchange.md has the table.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from supercharger.model.routes import Attributes

_Large: TypeAlias = tuple[int, int, int]

_ANYONE = 0
"""In place of a participant's AS."""

# What a large community asks for, which is its second number.
_WITHHOLD, _ANNOUNCE = 0, 1
_PREPENDS = {101: 1, 102: 2, 103: 3}
_ACTIONS = {_WITHHOLD, _ANNOUNCE, *_PREPENDS}

# The same, by the first half of a standard one.
_TO_ONE = {0: _WITHHOLD, 65511: 101, 65512: 102, 65513: 103}
_TO_ALL = {0: _WITHHOLD, 65501: 101, 65502: 102, 65503: 103}

_EVERYONE = -1
_REMEMBERED = 16_384


class Wishes(NamedTuple):
    withheld: int
    """The participants that are not to get the route."""
    prepends: tuple[tuple[int, int], ...]
    """Participants, and how often to prepend towards them. The first that fits counts."""
    communities: tuple[int, ...]
    """Those that are passed on, as are the large ones."""
    large_communities: tuple[_Large, ...]


class ActionCommunities:
    def __init__(self, asn: int, by_asn: Mapping[int, int]) -> None:
        """`asn` is the route server's, and `by_asn` has the participants of each AS."""
        self._asn, self._by_asn = asn, by_asn
        self._wishes = lru_cache(_REMEMBERED)(self._read)

    def withheld(self, attributes: Attributes) -> int:
        return self._wishes(attributes.communities, attributes.large_communities).withheld

    def carry_out(self, attributes: Attributes, receiver: int) -> Attributes:
        """Prepend towards this participant, and take out what was meant for us."""
        _, prepends, kept, large = self._wishes(
            attributes.communities, attributes.large_communities
        )
        if kept == attributes.communities and large == attributes.large_communities:
            return attributes
        path, times = attributes.as_path, next((n for to, n in prepends if to & receiver), 0)
        if path and isinstance(path[0], int):
            path = path[:1] * times + path
        return attributes._replace(as_path=path, communities=kept, large_communities=large)

    def _action_of(self, community: int) -> tuple[int, int] | None:
        """What a standard community asks for, and for which AS."""
        first, second = divmod(community, 1 << 16)
        if second == self._asn and first in _TO_ALL:
            return _TO_ALL[first], _ANYONE
        action = _ANNOUNCE if first == self._asn else _TO_ONE.get(first)
        ours = second in self._by_asn or first == second == self._asn
        return (action, second) if ours and action is not None else None

    def _read(self, communities: tuple[int, ...], large: tuple[_Large, ...]) -> Wishes:
        standard = {each: self._action_of(each) for each in communities}
        ours = [each for each in large if each[0] == self._asn and each[1] in _ACTIONS]
        ours = [each for each in ours if each[2] == _ANYONE or each[2] in self._by_asn]
        asked = {*filter(None, standard.values()), *(each[1:] for each in ours)}
        named = dict.fromkeys(_ACTIONS, 0)
        for action, asn in asked:
            named[action] |= self._by_asn.get(asn, 0)
        withheld = named[_WITHHOLD] | (~named[_ANNOUNCE] if (_WITHHOLD, _ANYONE) in asked else 0)
        prepends = [(named[action], times) for action, times in _PREPENDS.items() if named[action]]
        prepends += [
            (_EVERYONE, n) for action, n in _PREPENDS.items() if (action, _ANYONE) in asked
        ]
        return Wishes(
            withheld,
            tuple(prepends),
            tuple([each for each in communities if standard[each] is None]),
            tuple([each for each in large if each not in ours]),
        )
