"""Watches one session's withdrawals for a burst."""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

from supercharger.config.swift import SwiftConfig
from supercharger.core.routing.as_links import Crossing, Link
from supercharger.core.routing.neighbours import Session
from supercharger.core.swift.inference import MIN_MEMBER_SHARE, Verdict, decisive, infer

Withdrawal = tuple[Crossing, ...]
"""The links on the path of a route that was withdrawn."""

MAX_BURST_S = 600
MAX_BURST_LINKS = 100_000
"""Past either limit the burst is closed and a new one may open, which bounds its memory."""

EARLY_S = 1.0
"""An early verdict rests on withdrawals that came within this time, and falls at such a pause."""

BMP_PAUSE_S = 5.0
"""In place of that pause by BMP: FRR reports nothing while it chooses 10,000 new best routes."""

_BUCKET_S = 0.1
_BURSTS_REMEMBERED = 16


class Burst:
    def __init__(self, started_at: float, prefixes: int = 0) -> None:
        self.started_at = self.grew_at = started_at
        self.prefixes = prefixes
        """The session's, before the first withdrawal."""
        self.withdrawals = 0
        self.withdrawn: Counter[Crossing] = Counter()
        self.blamed: tuple[Crossing, ...] = ()
        self.closed_at: float | None = None
        self._by_link: dict[Link, list[Crossing]] = defaultdict(list)
        self._indexed = 0

    def count(self, withdrawals: Sequence[Withdrawal]) -> None:
        self.withdrawals += len(withdrawals)
        self.withdrawn.update(chain.from_iterable(withdrawals))

    def across(self, link: Link) -> int:
        """How many of the withdrawals crossed this link."""
        for crossing in islice(reversed(self.withdrawn), len(self.withdrawn) - self._indexed):
            self._by_link[crossing.link].append(crossing)
        self._indexed = len(self.withdrawn)
        return sum(self.withdrawn[crossing] for crossing in self._by_link.get(link, ()))

    def close(self, now: float) -> None:
        """Only the links that had a part in it are remembered."""
        self.closed_at, self.blamed = now, ()
        least = self.withdrawals * MIN_MEMBER_SHARE
        self.withdrawn = Counter({c: n for c, n in self.withdrawn.items() if n >= least})
        self._by_link.clear()
        self._indexed = 0


class Detector:
    def __init__(self, settings: SwiftConfig, session: Session) -> None:
        self._settings = settings
        self._session = session
        self.burst: Burst | None = None
        self._lately: deque[Burst] = deque(maxlen=_BURSTS_REMEMBERED)
        """The bursts, open or not, that a router may not have caught up with."""
        self._short_of_burst: Burst | None = None
        self._window: deque[tuple[float, list[Withdrawal]]] = deque()
        self._in_window = 0
        self._bucket: list[Withdrawal] = []
        """The window's newest part."""
        self._bucket_ends = float("-inf")
        self._sample: list[Withdrawal] = []
        """The latest withdrawals, until they are enough for an early verdict."""
        self._sampled_since = float("-inf")

    def note(self, withdrawals: list[Withdrawal], now: float) -> bool:
        """Put withdrawals in the window. True if `inferences` has to look at them."""
        if self.burst or now >= self._bucket_ends:
            self._turn(now)
        self._bucket += withdrawals
        self._sample += withdrawals
        self._short_of_burst = None
        self._in_window += len(withdrawals)
        return (
            self.burst is not None
            or self._in_window >= self._settings.burst_start
            or len(self._sample) >= self._settings.infer_early
        )

    def _turn(self, now: float) -> None:
        self.tick(now)
        if now >= self._bucket_ends:
            self._bucket, self._bucket_ends = [], now + min(_BUCKET_S, self._settings.window_s)
            self._window.append((now, self._bucket))
            if now - self._sampled_since > EARLY_S:
                self._sample, self._sampled_since = [], now

    def inferences(
        self, withdrawals: list[Withdrawal], now: float
    ) -> Iterator[tuple[Burst, Verdict | None]]:
        """Count what was just noted. Yields the verdict at each point where one is due."""
        settings, early = self._settings, self._early_verdict(now)
        if self.burst is None:
            if self._in_window < settings.burst_start and not early:
                return
            self.burst = Burst(self._window[0][0], self._session.prefixes + self._in_window)
            self._lately.append(self.burst)
            withdrawals = [withdrawal for _, kept in self._window for withdrawal in kept]
        burst, every = self.burst, settings.infer_every
        burst.grew_at = now
        while withdrawals:
            room = every - burst.withdrawals % every
            burst.count(withdrawals[:room])
            withdrawals = withdrawals[room:]
            if not burst.withdrawals % every:
                verdict = infer(burst.withdrawn, burst.withdrawals)
                enough = verdict and verdict.burst_share >= settings.min_share
                yield burst, verdict if enough else None
        if early and burst.withdrawals < every:
            yield burst, early
        # The blamed links have no prefix left to lose. What comes now is another failure.
        if burst.blamed and not any(crossing.prefixes for crossing in burst.blamed):
            self.close(now)

    def _early_verdict(self, now: float) -> Verdict | None:
        settings, sample, burst = self._settings, self._sample, self.burst
        if len(sample) < settings.infer_early:
            return None
        self._sample, self._sampled_since = [], now
        if not 0 < settings.infer_early <= len(sample) < settings.infer_every:
            return None
        if burst and (burst.blamed or burst.withdrawals >= settings.infer_every):
            return None
        return decisive(Counter(chain.from_iterable(sample)), len(sample), settings.infer_every)

    def fizzled(self, now: float, pause_s: float) -> Burst | None:
        """The burst, if it had an early verdict and has stopped short of a regular one."""
        burst = self.burst
        early = burst and burst.blamed and burst.withdrawals < self._settings.infer_every
        return burst if burst and early and now - burst.grew_at > pause_s else None

    @property
    def recent(self) -> Burst | None:
        """The open burst, or else the window's withdrawals, which are too few to make one."""
        if self.burst or not self._window:
            return self.burst
        if self._short_of_burst is None:
            prefixes = self._session.prefixes + self._in_window
            self._short_of_burst = Burst(self._window[0][0], prefixes)
            for _, kept in self._window:
                self._short_of_burst.count(kept)
        return self._short_of_burst

    def lost_apart_from(self, links: Collection[Link]) -> int:
        """The prefixes that recent bursts took elsewhere than behind these links, less those that
        are back."""
        if not self._lately:
            return 0
        elsewhere = sum(
            max(burst.withdrawals - sum(map(burst.across, links)), 0) for burst in self._lately
        )
        missing = max(burst.prefixes for burst in self._lately) - self._session.prefixes
        return min(elsewhere, missing)

    def discount(self, link: Link, now: float) -> None:
        """The link's routes are back. If they made the burst, what comes next is another."""
        recent = self.recent
        if recent and recent.across(link) >= self._settings.min_share * recent.withdrawals:
            self.close(now)

    def tick(self, now: float) -> None:
        while self._window and now - self._window[0][0] > self._settings.window_s:
            self._in_window -= len(self._window.popleft()[1])
            self._short_of_burst = None
        while self._lately and (closed_at := self._lately[0].closed_at) is not None:
            if now - closed_at < self._settings.reroute_hold_s:
                break
            self._lately.popleft()
        burst = self.burst
        if burst and (
            self._in_window < self._settings.burst_end
            or now - burst.started_at > MAX_BURST_S
            or len(burst.withdrawn) > MAX_BURST_LINKS
        ):
            self.close(now)

    def close(self, now: float) -> None:
        if self.burst:
            self.burst.close(now)
        self.burst = self._short_of_burst = None
        self._window.clear()
        self._sample, self._bucket_ends = [], float("-inf")
        self._in_window = 0
