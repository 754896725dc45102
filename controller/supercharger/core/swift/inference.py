"""Names the links that best explain a burst of withdrawals."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from supercharger.core.routing.as_links import Crossing

MIN_MEMBER_SHARE = 0.01
"""Links with less of the burst stay out of sets. Early on, the few small links that happen to
have been withdrawn look completely failed, and a set of hundreds of them would beat the truth."""

SET_MARGIN = 1.005
"""A set must beat the best single link by this much, for the same reason."""

DECISIVE_SHARE = 0.9
MOST_BEHIND = 0.5
"""An early verdict needs one link on nearly all the withdrawn paths, and no AS behind it on half.
No single failure further away could then have taken those prefixes."""

LEAST_BEHIND = 20
LEAST_OVERLAP = 0.75
"""Nor are several at once likely to have, if the withdrawals spread over many links behind it, or
over a few in about the proportions of its prefixes."""


class Verdict(NamedTuple):
    crossings: tuple[Crossing, ...]
    score: float
    burst_share: float
    """WS: the share of the burst's withdrawals that crossed these links."""
    withdrawn_share: float
    """PS: the share of these links' prefixes that has been withdrawn."""


def infer(withdrawn: Mapping[Crossing, int], total: int) -> Verdict | None:
    """`withdrawn` says how many of the burst's `total` withdrawals crossed each link."""

    def judge(crossings: tuple[Crossing, ...]) -> Verdict:
        # A path enters an AS once and leaves it once, so within a set the counts add up.
        gone = sum(withdrawn[crossing] for crossing in crossings)
        left = sum(crossing.prefixes for crossing in crossings)
        burst_share, withdrawn_share = gone / total, gone / (gone + left)
        score = (burst_share**3 * withdrawn_share) ** 0.25
        return Verdict(crossings, score, burst_share, withdrawn_share)

    least = total * MIN_MEMBER_SHARE
    singles = [judge((crossing,)) for crossing, count in withdrawn.items() if count >= least]
    if not singles:
        return None
    singles.sort(key=lambda verdict: -verdict.score)

    around: dict[tuple[str, int], list[Crossing]] = defaultdict(list)
    for (crossing,), *_ in singles:
        around["from", crossing.near].append(crossing)
        around["to", crossing.far].append(crossing)
    sets = []
    for first, *others in around.values():
        verdict = judge((first,))
        for crossing in others:
            grown = judge((*verdict.crossings, crossing))
            if grown.score > verdict.score:
                verdict = grown
        sets.append(verdict)

    single, best_set = singles[0], max(sets, key=lambda verdict: verdict.score)
    if best_set.score > single.score * SET_MARGIN:
        return best_set
    # Links in a row that carry the very same prefixes cannot be told apart.
    tied = (verdict.crossings[0] for verdict in singles if verdict[1:] == single[1:])
    return single._replace(crossings=tuple(tied))


def decisive(withdrawn: Mapping[Crossing, int], total: int, at_stake: int) -> Verdict | None:
    """The verdict on a few hundred withdrawals, if they leave no doubt about a link that has at
    least `at_stake` prefixes."""
    common = {c: n for c, n in withdrawn.items() if n >= DECISIVE_SHARE * total}
    # They lie in a row, and the furthest has the fewest prefixes.
    fewest = min((crossing.prefixes + n for crossing, n in common.items()), default=0)
    furthest = {c: n for c, n in common.items() if c.prefixes + n == fewest}
    ends = {crossing.far for crossing in furthest}
    if fewest < at_stake or _most_on_one_as(withdrawn, ends) > MOST_BEHIND * total:
        return None
    behind = {c: n for c, n in withdrawn.items() if c.near in ends and c not in furthest}
    overlap = sum(min(n / total, (c.prefixes + n) / fewest) for c, n in behind.items())
    if len(behind) < LEAST_BEHIND and overlap < LEAST_OVERLAP:
        return None
    return infer(furthest, total)


def _most_on_one_as(withdrawn: Mapping[Crossing, int], ends: set[int]) -> int:
    """The most withdrawals that any one AS behind these had on its path."""
    entered: Counter[int] = Counter()
    nearer = last = ends
    while last:
        onward = [crossing for crossing in withdrawn if crossing.near in last]
        for crossing in onward:
            entered[crossing.far] += withdrawn[crossing]
        last = {crossing.far for crossing in onward} - nearer
        nearer = nearer | last
    return max((n for far, n in entered.items() if far not in ends), default=0)
