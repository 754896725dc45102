"""Choosing and starting a switch."""

import subprocess
import time
from contextlib import closing

import pytest

from supercharger.errors import InputError, RunError
from supercharger_lab.infra import switches
from tests.needs import needs_root, needs_switch
from tests.netns import Namespace
from tests.pipeline.rig import KINDS


@pytest.fixture
def namespace():
    needs_root()
    with closing(Namespace()) as made:
        made.veth("port1", "wire1")
        yield made


def test_bmv2_is_the_default_only_where_it_is_installed(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert switches.default_kind() == "embedded"
    with pytest.raises(RunError, match="not on PATH"):
        switches.command("bmv2", {})
    (tmp_path / switches.BMV2).touch(0o755)
    assert switches.default_kind() == "bmv2"


@pytest.mark.parametrize("grpc", ["0.0.0.0:9559", "[::]:9559", "192.0.2.1:1", ":9559", "127.0.0.1"])
def test_there_is_no_command_that_listens_beyond_loopback(grpc):
    with pytest.raises(InputError, match="loopback only"):
        switches.command("embedded", {}, grpc)


@pytest.mark.parametrize("port", [-1, 255, 511])
def test_reserved_ports_are_refused(port):
    with pytest.raises(InputError, match=f"switch port {port}"):
        switches.command("embedded", {port: "port1"})


def failure(namespace, command):
    process = namespace.popen(command, stderr=subprocess.PIPE, text=True)
    try:
        message = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert "Traceback" not in message
    return process.returncode, message


@pytest.mark.parametrize("kind", KINDS)
def test_a_switch_listens_on_loopback_and_shares_its_port_with_no_embedded_one(namespace, kind):
    needs_switch(kind)
    process = namespace.popen(switches.command(kind, {1: "port1"}), stdout=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 30
        with namespace.entered():
            while "9559" not in (sockets := subprocess.check_output(["ss", "-Hltn"], text=True)):
                assert time.monotonic() < deadline
                time.sleep(0.05)
        addresses = {line.split()[3] for line in sockets.splitlines()}
        assert addresses <= {"127.0.0.1:9559", "[::ffff:127.0.0.1]:9559"}
        code, message = failure(namespace, switches.command("embedded", {}))
        assert code == 1
        assert "cannot listen on 127.0.0.1:9559" in message
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize(
    ("argument", "code", "cause"),
    [("1@absent", 1, "cannot open absent"), ("port1", 2, "expected PORT@INTERFACE")],
)
def test_a_wrong_interface_is_named(namespace, argument, code, cause):
    status, message = failure(namespace, [*switches.command("embedded", {}), "-i", argument])
    assert status == code
    assert cause in message
