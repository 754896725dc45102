"""Starts the lab's processes in their nodes, and waits on conditions while it watches them."""

import enum
import multiprocessing
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mininet.node import Node

from supercharger.errors import RunError
from supercharger_lab import progress
from supercharger_lab.infra import isolation, output


class Priority(enum.IntEnum):
    """Real-time ones stand for a chip, which would never wait for a busy core."""

    SOFTWARE = 0
    HARDWARE = 5
    BFD = 10
    """The controller gives its own BFD process the same. At the priority of a busy switch, BFD
    would wait out that one's turn of 100 ms, which is longer than its detection time."""


class Processes:
    def __init__(self, logs: Path) -> None:
        self.logs = logs
        self._exit_status: dict[str, Callable[[], int | None]] = {}
        self._pids: dict[str, int] = {}
        self.real_time = _may_use_real_time()

    def start(
        self, name: str, node: Node, command: Sequence[str], priority: Priority = Priority.SOFTWARE
    ) -> int:
        """Run a program, with its output in NAME.log, and return its process id."""
        if priority and self.real_time:
            command = ["chrt", "--rr", str(priority), *command]
        file = self._log(name) if name in self._pids else output.file(self._log(name))
        with file.open("ab") as log:
            process: subprocess.Popen[bytes] = node.popen(
                list(command), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._exit_status[name] = process.poll
        self._pids[name] = process.pid
        return process.pid

    def is_running(self, name: str) -> bool:
        return name in self._exit_status

    def kill(self, name: str, how: signal.Signals = signal.SIGKILL) -> None:
        """End a program that `start` ran, by default as `kill -9` does. It may be started again."""
        self.send(name, how)
        del self._exit_status[name]

    def send(self, name: str, what: signal.Signals) -> None:
        self.check()
        os.kill(self._pids[name], what)

    def fork(
        self,
        name: str,
        node: Node,
        serve: Callable[[Connection], None],
        priority: Priority = Priority.SOFTWARE,
    ) -> Connection:
        """Run a function in a process of its own, which inherits the table instead of reading it.

        The function gets the other end of the connection that is returned.
        """
        ours, theirs = multiprocessing.Pipe()

        def main() -> None:
            os.setsid()
            with output.file(self._log(name)).open("wb") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            if priority and self.real_time:
                os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(priority))
            with isolation.network_of(node.pid):
                serve(theirs)

        process = multiprocessing.get_context("fork").Process(target=main)
        process.start()
        theirs.close()
        self._exit_status[name] = lambda: process.exitcode
        return ours

    def receive(self, what: str, connection: Connection) -> Any:
        """The next message from a forked function."""
        self.wait(what, lambda: connection.poll(0.1), every_s=0)
        try:
            return connection.recv()
        except EOFError:
            # It has died, and waiting brings that out with its last words.
            self.wait(what, lambda: False)

    def wait(
        self,
        what: str,
        condition: Callable[[], object],
        *,
        limit_s: float = 90,
        every_s: float = 0.05,
    ) -> None:
        deadline = time.monotonic() + limit_s
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise RunError(
                    f"Waited {limit_s:.0f} s in vain for {what}. The logs are in {self.logs}."
                )
            time.sleep(every_s)

    def check(self) -> None:
        """Raise if a process has ended: all of them are meant to last as long as the lab."""
        for name, exit_status in self._exit_status.items():
            if (status := exit_status()) is not None:
                last_words = self._log(name).read_text(errors="replace").splitlines()[-8:]
                heading = f"{name} ended with status {status}. The end of {self._log(name)}:"
                raise RunError("\n  ".join([heading, *last_words]))

    def _log(self, name: str) -> Path:
        return self.logs / f"{name}.log"


def _may_use_real_time() -> bool:
    trial = ["chrt", "--rr", str(Priority.BFD), "true"]
    if subprocess.run(trial, capture_output=True).returncode == 0:
        return True
    progress.warn("Real-time scheduling is not allowed here, so a busy core may add to the gaps.")
    return False
