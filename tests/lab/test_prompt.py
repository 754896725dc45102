"""The prompt, typed at through a terminal."""

import json
import os
import pty
import re
import select
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from supercharger import DEFAULT_CONTROL_SOCKET
from tests.cli.command import supercharger
from tests.lab.running import SLOW_BFD, needs_lab

PROMPT = "mininet> "


class Terminal:
    def __init__(self, descriptor):
        self._descriptor = descriptor

    def type(self, keys, until):
        """Return what appears, without its colours, once that matches `until`."""
        os.write(self._descriptor, keys.encode())
        shown, text, deadline = b"", "", time.monotonic() + 120
        while not re.search(until, text):
            assert time.monotonic() < deadline, text[-3000:]
            if select.select([self._descriptor], [], [], 1)[0]:
                shown += os.read(self._descriptor, 65536)
                text = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]|\r", "", shown.decode(errors="replace"))
        return text

    def enter(self, line):
        return self.type(f"{line}\n", PROMPT).partition("\n")[2].removesuffix(PROMPT)


@contextmanager
def typing_at(*module, cwd=None):
    needs_lab()
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", *module]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen(
        command, cwd=cwd, env=environment, start_new_session=True, **streams
    ) as lab:
        os.close(theirs)
        try:
            terminal = Terminal(ours)
            terminal.lab = lab.pid
            yield terminal
            os.write(ours, b"exit\n")
            assert lab.wait(60) == 0
        finally:
            lab.kill()
            os.close(ours)


@pytest.fixture
def terminal(tmp_path):
    options = *SLOW_BFD, "--prefixes", "10", "--output", tmp_path
    with typing_at("supercharger_lab", "up", *options) as terminal:
        yield terminal


def test_every_part_fails_and_is_restored(terminal):
    address = re.search(r"ping -c 3 (\S+)", terminal.type("", PROMPT))[1]

    def reaches_the_sink():
        return "bytes from" in terminal.enter(f"source ping -c 1 -i 0.2 -w 60 {address}")

    assert "Flows: 10 by peer_a" in terminal.enter("flows")
    assert "peer_a, peer_b, link, controller, switch" in terminal.enter("fail nonsense")
    assert "out       port 3 (peer_a)" in terminal.enter(f"trace {address}")
    assert "is not an address" in terminal.enter("trace nonsense")
    assert "has not failed" in terminal.enter("restore link")

    # The answer to a ping must find its way back whichever peer has been cut.
    for step in "fail", "restore":
        terminal.enter(f"{step} peer_b")
        assert reaches_the_sink()

    terminal.type("watch\n", "q leaves")
    assert "too small for a burst" in terminal.type("3", r"(?s)10 by peer_b.*Expect no\sreroute")
    terminal.type("3", "10 by peer_a")
    assert re.search(r"peer_b +[\d,]+ ms +[ab!]*!", terminal.type("1", r"10 by peer_b\."))
    terminal.type("\x03", PROMPT)
    assert "has failed already" in terminal.enter("fail peer_a")
    terminal.enter("restore peer_a")

    terminal.enter("fail switch")
    terminal.type("watch\n", "10 nowhere")
    terminal.type("q", PROMPT)
    terminal.enter("restore switch")
    assert reaches_the_sink()

    terminal.enter("fail controller")
    assert "no controller answers" in terminal.enter("supercharger show peers")
    terminal.enter("restore controller")
    assert len(json.loads(terminal.enter("supercharger show peers --json"))["peers"]) == 2


def test_show_reaches_the_lab_from_a_second_terminal(terminal):
    terminal.type("", PROMPT)
    if Path(DEFAULT_CONTROL_SOCKET).exists():
        pytest.skip("this machine has a controller of its own, which `show` would ask")
    children = Path(f"/proc/{terminal.lab}/task/{terminal.lab}/children").read_text().split()
    environment = os.environ | {"LAB_PID": children[-1], "SUPERCHARGER_SOCKET": ""}
    done = supercharger("show", "peers", env=environment)
    assert "peer_a" in done.stdout and "the lab's controller" in done.stderr, done.stderr
