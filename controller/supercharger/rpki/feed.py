"""Keeps the engine's VRPs current, from one validator at a time or from a file."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypedDict

from supercharger.config.policy import RpkiConfig
from supercharger.model.addresses import Prefix
from supercharger.model.events import VrpsChanged
from supercharger.model.vrps import Vrps
from supercharger.rpki.rtr import MAX_CHANGES, Answer, OlderVersionError, RtrError, RtrSession
from supercharger.textfile import version_of

log = logging.getLogger("supercharger.rpki")

CONNECT_S = 5
ANSWER_S = 30
FIRST_RETRY_S, LAST_RETRY_S = 1.0, 60.0
QUERY_GAP_S = 0.05
POLL_FILE_S = 0.25
FILE_EXPIRES_S = 7200

_BYTES_A_SLICE = 8192
_VRPS_A_SLICE = 2_000


class Status(TypedDict):
    source: str | None
    up: bool
    vrps: int
    age_s: float | None
    expires_in_s: float | None
    last_error: str | None


class RpkiFeed:
    def __init__(
        self,
        config: RpkiConfig | None,
        listener: Callable[[VrpsChanged], None],
        busy: Callable[[], bool] = lambda: False,
    ) -> None:
        """While `busy` holds, input waits."""
        self.config, self._listener, self._busy = config, listener, busy
        self._vrps = Vrps()
        self._source: str | None = None
        self._up = False
        self._error: str | None = None
        self._fresh_at: float | None = None
        self._expires_at: float | None = None
        self._deadline: asyncio.Timeout | None = None
        self._attempts = 0

    @property
    def status(self) -> Status:
        now, fresh_at, expires_at = time.monotonic(), self._fresh_at, self._expires_at
        return {
            "source": self._source,
            "up": self._up,
            "vrps": len(self._vrps),
            "age_s": None if fresh_at is None else round(now - fresh_at, 1),
            "expires_in_s": None if expires_at is None else round(expires_at - now, 1),
            "last_error": self._error,
        }

    def configure(self, config: RpkiConfig | None) -> None:
        """The old source's data stay until the new one has sent its own."""
        if config != self.config:
            self.config, self._attempts = config, 0
            self._end_at(0)

    def _end_at(self, when: float) -> None:
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(when)

    async def run(self) -> None:
        while True:
            config = self.config
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._expires_at) as self._deadline:
                    try:
                        await self._follow(config)
                    finally:
                        self._deadline, self._up = None, False
            if self._expires_at is not None and time.monotonic() >= self._expires_at - 0.01:
                log.error("the RPKI's data have expired: every route counts as not found")
                await self._forget()

    async def _follow(self, config: RpkiConfig | None) -> None:
        if config is None:
            self._source = self._error = None
            await self._forget()
            await asyncio.Event().wait()
        elif config.file:
            await self._watch(config.file, config)
        else:
            await self._ask_in_turn(config)

    # Both sources

    async def _give_way(self) -> None:
        await asyncio.sleep(0)
        while self._busy():
            await asyncio.sleep(0.001)

    def _failed(self, cause: str) -> None:
        if self._up or cause != self._error:
            log.warning("RPKI: %s. The last %d VRPs stay in use.", cause, len(self._vrps))
        self._up, self._error = False, cause

    def _confirmed(self, config: RpkiConfig, expire_s: float) -> None:
        if not self._up:
            log.info("RPKI: %s has %d VRPs", self._source, len(self._vrps))
        self._up, self._fresh_at = True, time.monotonic()
        self._expires_at = self._fresh_at + (config.expire_s or expire_s)
        if config == self.config:
            self._end_at(self._expires_at)

    async def _forget(self) -> None:
        self._fresh_at = self._expires_at = None
        if self._vrps:
            await self._discard(self._swap(Vrps(), None))

    def _swap(self, vrps: Vrps, changed: list[Prefix] | None) -> Vrps:
        old, self._vrps = self._vrps, vrps
        if changed != [] or old is not vrps:
            self._listener(VrpsChanged(vrps, changed))
        return old

    async def _discard(self, vrps: Vrps) -> None:
        while vrps.discard(_VRPS_A_SLICE):
            await self._give_way()

    async def _take(self, answer: Answer, config: RpkiConfig, expire_s: float) -> None:
        vrps, changed = answer
        old = self._swap(vrps, await self._differences(vrps) if changed is None else changed)
        self._confirmed(config, expire_s)
        if old is not vrps:
            await self._discard(old)

    async def _differences(self, newer: Vrps) -> list[Prefix] | None:
        changed: list[Prefix] = []
        compared = self._vrps.differences(newer)
        while some := list(islice(compared, _VRPS_A_SLICE)):
            changed += (prefix for prefix in some if prefix is not None)
            if len(changed) > MAX_CHANGES:
                return None
            await self._give_way()
        return changed

    # Validators

    async def _ask_in_turn(self, config: RpkiConfig) -> None:
        pause_s = FIRST_RETRY_S
        while True:
            host, port = config.validators[self._attempts % len(config.validators)]
            self._attempts += 1
            self._source = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            began_at = time.monotonic()
            try:
                with suppress(OlderVersionError):
                    await self._ask(host, port, RtrSession(1), config)
                await self._ask(host, port, RtrSession(0), config)
            except (OSError, RtrError, UnicodeError) as error:
                self._failed(f"{self._source}: {str(error) or 'it does not answer'}")
            if time.monotonic() - began_at > LAST_RETRY_S:
                pause_s = FIRST_RETRY_S
            if not self._attempts % len(config.validators):
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, LAST_RETRY_S)

    async def _ask(self, host: str, port: int, session: RtrSession, config: RpkiConfig) -> None:
        async with asyncio.timeout(CONNECT_S):
            reader, writer = await asyncio.open_connection(host, port)
        try:
            due_at = asked_at = float("-inf")
            while True:
                if not session.waiting and (session.outdated or time.monotonic() >= due_at):
                    await asyncio.sleep(max(asked_at + QUERY_GAP_S - time.monotonic(), 0))
                    writer.write(session.query())
                    asked_at = time.monotonic()
                wait_s = ANSWER_S if session.waiting else due_at - time.monotonic()
                try:
                    async with asyncio.timeout(wait_s) as wait:
                        data = await reader.read(_BYTES_A_SLICE)
                except TimeoutError:
                    if session.waiting or not wait.expired():
                        raise
                    continue
                if not data:
                    raise RtrError("it has closed the connection")
                for answer in session.receive(data):
                    await self._take(answer, config, session.expire_s)
                    half_life_s = (config.expire_s or session.expire_s) / 2
                    due_at = time.monotonic() + min(session.refresh_s, half_life_s)
                await self._give_way()
        except RtrError as error:
            writer.write(error.report)
            raise
        finally:
            writer.close()

    # A file

    async def _watch(self, path: Path, config: RpkiConfig) -> None:
        """A file is read when it has stopped changing. Its data last for as long as it is sound."""
        self._source = str(path)
        seen, read = version_of(path), None
        while True:
            before, seen = seen, version_of(path)
            if seen == before != read:
                read = seen
                try:
                    answer = await self._read(path)
                    if version_of(path) == read:
                        await self._take(answer, config, FILE_EXPIRES_S)
                except (OSError, RtrError) as error:
                    self._failed(str(error).rstrip("."))
            elif self._up and seen == read:
                self._confirmed(config, FILE_EXPIRES_S)
            await asyncio.sleep(POLL_FILE_S)

    async def _read(self, path: Path) -> Answer:
        pipe, nothing = asyncio.subprocess.PIPE, asyncio.subprocess.DEVNULL
        command = sys.executable, "-P", "-m", "supercharger.rpki", str(path.absolute())
        child = await asyncio.create_subprocess_exec(
            *command, stdin=nothing, stdout=pipe, stderr=pipe
        )
        assert child.stdout and child.stderr
        session, answers = RtrSession(), list[Answer]()
        session.query()
        try:
            while data := await child.stdout.read(_BYTES_A_SLICE):
                answers += session.receive(data)
                await self._give_way()
            cause = (await child.stderr.read()).decode(errors="replace").strip()
            await child.wait()
        finally:
            if child.returncode is None:
                child.kill()
                await child.communicate()
        if not answers:
            raise RtrError(cause.rpartition("\n")[2] or f"{path}: its reader was killed")
        return answers[0]
