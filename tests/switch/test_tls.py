"""P4Runtime over TLS, against both switches."""

import asyncio
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from supercharger import config
from supercharger.core.engine import engine_for
from supercharger.daemon.links import link_to
from supercharger_lab.infra import switches
from tests import certificates
from tests.needs import needs_switch
from tests.pipeline.rig import KINDS

TEXT = (Path(__file__).parents[2] / "examples" / "edge.toml").read_text()
GOOD = {
    "ca": "ca.pem",
    "certificate": "client.pem",
    "key": "client.key",
    "server_name": "switch.example",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("tls")
    certificates.issue(made)
    for name in "ca.pem", "client.pem", "client.key":
        text = (made / name).read_text().replace("\n", "\r\n")
        (made / f"windows-{name}").write_bytes(text.encode("utf-16"))
    return made


@contextmanager
def serving(kind, folder, flags):
    needs_switch(kind)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    command = switches.command(kind, {}, f"127.0.0.1:{address[1]}") + flags.split()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with suppress(ConnectionRefusedError), socket.create_connection(address):
                    break
                time.sleep(0.05)
            yield address[1]
        finally:
            process.kill()


@pytest.fixture(scope="module", params=KINDS)
def port(request, folder):
    flags = (
        "--grpc-server-ssl --grpc-server-cert switch.pem --grpc-server-key switch.key "
        "--grpc-server-cacert ca.pem --grpc-server-with-client-auth"
    )
    with serving(request.param, folder, flags) as number:
        yield number


def outcome(folder, port, tls, before_connecting=lambda: None):
    """The link's error, or "connected"."""
    keys = "".join(f'tls.{key} = "{value}"\n' for key, value in tls.items() if value)
    text = TEXT.replace("9559", str(port)).replace("[[switch]]\n", f"[[switch]]\n{keys}")
    (folder / "edge.toml").write_text(text)
    engine = engine_for(config.load(folder / "edge.toml"), time.monotonic())
    before_connecting()

    async def connect():
        link = link_to(engine, 0, lambda: None)
        task = asyncio.create_task(link.run())
        while not (link.last_error or link.writes or link.reconciler.connected or task.done()):
            await asyncio.sleep(0.01)
        result = "connected" if link.reconciler.connected else link.last_error
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        return result

    return asyncio.run(connect())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "connected"),
        ({key: f"windows-{GOOD[key]}" for key in ("ca", "certificate", "key")}, "connected"),
        ({"ca": "stranger.pem"}, "not signed by tls.ca"),
        ({"server_name": "other.example"}, "set tls.server_name"),
        ({"server_name": None}, "set tls.server_name"),
        ({"certificate": "stranger.pem", "key": "stranger.key"}, "trusts tls.certificate"),
        ({"certificate": None, "key": None}, "trusts tls.certificate"),
        (dict.fromkeys(GOOD), "if it expects TLS"),
    ],
)
def test_only_the_right_certificates_connect(folder, port, changes, expected):
    assert expected in outcome(folder, port, GOOD | changes)


def test_there_is_no_falling_back_on_plain_text(folder):
    with serving("embedded", folder, "") as port:
        assert "TLS" in outcome(folder, port, GOOD)


def test_files_are_read_for_each_connection(folder, port):
    renewed = folder / "renewed.pem"
    changes = GOOD | {"ca": renewed.name}
    shutil.copy(folder / "stranger.pem", renewed)
    assert "renewed.pem: no such file" in outcome(folder, port, changes, renewed.unlink)
    shutil.copy(folder / "stranger.pem", renewed)
    renew = lambda: shutil.copy(folder / "ca.pem", renewed)  # noqa: E731
    assert outcome(folder, port, changes, renew) == "connected"
