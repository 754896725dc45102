"""A fault planted in the real daemon ends it, wherever asyncio would only have logged it."""

import asyncio
import contextlib
import gc
import socket
import subprocess
import sys
import time

import pytest

from supercharger import control
from supercharger.daemon import crashes
from supercharger.errors import RunError
from supercharger.model.addresses import parse_address
from tests.bgp import wire
from tests.needs import needs_root
from tests.netns import Namespace
from tests.sim.network import config_text
from tests.waiting import PATIENCE_S

PLANTED = """
import pkgutil, sys
from supercharger.cli import app

owner, name, trigger, path = sys.argv[1:]
owner = pkgutil.resolve_name("supercharger." + owner)
sound = getattr(owner, name)

def faulty(*arguments):
    if not trigger or trigger in (type(each).__name__ for each in arguments):
        raise ZeroDivisionError("the planted fault")
    return sound(*arguments)

setattr(owner, name, faulty)
app(["run", path])
"""


@contextlib.contextmanager
def daemon(folder, *fault):
    """It has a namespace to itself, with no switch in it."""
    needs_root()
    path, channel = folder / "edge.toml", folder / "control.sock"
    keys = {"controller": f'control_socket = "{channel}"', "a": 'speaker = "builtin"'}
    path.write_text(config_text("a", **keys))
    with contextlib.closing(Namespace()) as namespace, namespace.entered():
        namespace.ip(*(f"address add 10.0.0.{host}/32 dev lo" for host in (1, 2)))
        command = [sys.executable, "-c", PLANTED, *fault, str(path)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                deadline = time.monotonic() + PATIENCE_S
                while not subprocess.check_output(["ss", "-Hlt", "sport = 179"]):
                    assert process.poll() is None and time.monotonic() < deadline
                    time.sleep(0.1)
                yield process, channel
            finally:
                process.terminate()


def assert_crashed(process):
    _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 1 and "the planted fault" in errors


@pytest.mark.parametrize("event", ["Update", "SessionDown"])
def test_a_fault_in_handling_a_bgp_event_ends_the_daemon(event, tmp_path):
    with daemon(tmp_path, "core.engine:Engine", "bgp", event) as (process, _):
        with socket.create_connection(("10.0.0.2", 179), PATIENCE_S, ("10.0.0.1", 0)) as router:
            router.sendall(
                wire.message(wire.OPEN, wire.open_body(64496, 1))
                + wire.message(wire.KEEPALIVE)
                + wire.message(wire.UPDATE, wire.update_body())
            )
            router.shutdown(socket.SHUT_WR)
            with router.makefile("rb") as stream:
                heard = stream.read()
        # With a NOTIFICATION the router would drop the routes that the switch still forwards.
        kinds = {message[2] for message in heard.split(b"\xff" * 16)[1:]}
        assert wire.OPEN in kinds and wire.NOTIFICATION not in kinds
        assert_crashed(process)


def test_a_fault_halfway_through_a_change_ends_the_daemon(tmp_path):
    with daemon(tmp_path, "core.router.role:RouterRole", "drain", "") as (process, channel):
        with pytest.raises(RunError):
            control.ask(channel, "drain")
        assert_crashed(process)


def test_a_fault_in_a_query_costs_only_its_answer(tmp_path):
    with daemon(tmp_path, "views.roles:RouterView", "peers", "") as (process, channel):
        with pytest.raises(RunError, match="the planted fault"):
            control.ask(channel, "peers")
        assert control.ask(channel, "drain")["drained"]
        process.terminate()
        assert process.wait(PATIENCE_S) == 0


def outcome(cause):
    async def watch():
        watching = asyncio.create_task(crashes.watch())
        await asyncio.sleep(0)
        cause(asyncio.get_running_loop())
        for _ in range(5):
            await asyncio.sleep(0)
            gc.collect(1)
        return watching.exception() if watching.done() else None

    return asyncio.run(watch())


def test_timers_and_forgotten_tasks_are_watched_too():
    assert type(outcome(lambda loop: loop.call_later(0, parse_address, "x"))) is ValueError

    async def broken():
        parse_address("x")

    assert type(outcome(lambda loop: loop.create_task(broken()))) is ValueError


def test_what_asyncio_gets_over_by_itself_is_only_logged(caplog):
    context = {"message": "out of system resource", "exception": OSError(24, "Too many files")}
    assert outcome(lambda loop: loop.call_exception_handler(context)) is None
    assert outcome(lambda loop: loop.create_future().set_exception(ConnectionError())) is None
    assert "out of system resource" in caplog.text and "never retrieved" in caplog.text
