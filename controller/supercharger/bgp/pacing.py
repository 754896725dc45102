"""How both speakers share the event loop, and how soon they try a neighbour again."""

import asyncio
import random
import time
from collections.abc import Callable

_SLICE_S = 0.001
_READ_AHEAD = 128 * 1024
_RETRY_S = (1, 1, 1, 1, 1, 2, 2, 2, 4, 4, 8)
_STABLE_S = 30


class Backoff:
    """Quick at first, and slower for a neighbour that stays away or keeps falling over."""

    def __init__(self) -> None:
        self._tries = 0
        self._flaps = 0

    def next_delay_s(self) -> float:
        delay_s = _RETRY_S[min(self._tries, len(_RETRY_S) - 1)]
        self._tries += 1
        return delay_s * random.uniform(0.75, 1)  # Jitter keeps two speakers from colliding again.

    def ended(self, lasted_s: float) -> None:
        self._tries = self._flaps = 0 if lasted_s >= _STABLE_S else self._flaps + 1


class SlicedReader:
    """Hands a stream to `take` a slice of time at a go, and reads no faster than that.

    `take(data, at)` handles the message at `at` and returns its end, or `at` if it is incomplete.
    `ended` is called once the stream is over and all of it has been taken.
    """

    def __init__(
        self,
        transport: asyncio.Transport,
        take: Callable[[bytes, int], int],
        ended: Callable[[], None],
        busy: Callable[[], bool],
    ) -> None:
        self._transport = transport
        self._take = take
        self._ended = ended
        self._busy = busy
        self._data = b""
        self._at = 0
        self._over = False
        self._stopped = False
        self._next: asyncio.Handle | None = None

    @property
    def busy(self) -> bool:
        return self._next is not None

    def feed(self, data: bytes) -> None:
        if not self._stopped:
            self._data, self._at = self._data[self._at :] + data, 0
            if len(self._data) > _READ_AHEAD:
                self._transport.pause_reading()
            self._schedule()

    def feed_end(self) -> None:
        self._over = True
        self._schedule()

    def stop(self) -> None:
        """Throw away what is left, and whatever still comes."""
        self._stopped = True
        self._transport.resume_reading()

    def _schedule(self) -> None:
        if self._next is None:
            self._next = asyncio.get_running_loop().call_soon(self._slice)

    def _slice(self) -> None:
        if self._busy():
            self._next = asyncio.get_running_loop().call_later(_SLICE_S, self._slice)
            return
        self._next = None
        deadline = time.monotonic() + _SLICE_S
        while not self._stopped:
            end = self._take(self._data, self._at)
            if end == self._at:
                self._transport.resume_reading()
                if self._over:
                    self._stopped = True
                    self._ended()
                return
            self._at = end
            if time.monotonic() > deadline:
                self._schedule()
                return
