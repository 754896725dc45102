"""Metrics, the log and the recording of a real controller, with a switch and scripted peers."""

import json
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack

import pytest

from supercharger import control
from supercharger.model.addresses import parse_address
from supercharger_lab.infra import switches
from tests.bgp import wire
from tests.cli.command import answer, supercharger
from tests.daemon.test_metrics import SWITCH, samples
from tests.needs import needs_root
from tests.netns import Namespace
from tests.waiting import eventually

NEIGHBOURS = {"edge": (1, 64496), "a": (11, 64500), "b": (12, 64501)}
CONFIG = f"""
    [controller]
    asn = 64496
    address = "10.0.0.2"
    subnet = "10.0.0.0/16"
    virtual_next_hops = "10.0.128.0/23"
    control_socket = "control.sock"
    [recording]
    directory = "bgp"
    [[switch]]
    grpc = "{SWITCH}"
""" + "".join(
    f"""
    {"[[router]]" if name == "edge" else f"[[peer]]{chr(10)}asn = {asn}"}
    name = "{name}"
    address = "10.0.0.{host}"
    mac = "00:00:5e:00:53:{host:02}"
    port = {host}
    speaker = "builtin"
    """
    for name, (host, asn) in NEIGHBOURS.items()
)


def scrape_until(wanted):
    def look():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open("http://127.0.0.1:10179/metrics", timeout=30) as page:
            found = samples(page.read().decode())
        return found.items() >= wanted.items() and found

    return eventually(look)


def session(host, asn):
    address = f"10.0.0.{host}"
    line = eventually(lambda: socket.create_connection(("10.0.0.2", 179), 30, (address, 0)))
    line.sendall(wire.message(wire.OPEN, wire.open_body(asn, parse_address(address), 0)))
    line.sendall(wire.message(wire.KEEPALIVE))
    if asn != 64496:
        path = wire.attribute(0x40, 2, wire.segment(asn, 64510))
        attributes = wire.ORIGIN + path + wire.attribute(0x40, 3, socket.inet_aton(address))
        line.sendall(wire.message(wire.UPDATE, wire.update_body(attributes)))
    line.sendall(wire.message(wire.UPDATE, bytes(4)))
    return line


@pytest.fixture
def stack():
    needs_root()
    with ExitStack() as stack:
        namespace = Namespace()
        stack.callback(namespace.close)
        namespace.ip(*(f"address add 10.0.0.{host}/32 dev lo" for host in (1, 2, 11, 12)))
        stack.enter_context(namespace.entered())
        yield stack


def start(stack, command, **keys):
    process = stack.enter_context(subprocess.Popen(command, **keys))
    stack.callback(process.kill)
    return process


def test_a_failover_is_in_the_metrics_the_log_and_the_recording(stack, tmp_path):
    (tmp_path / "edge.toml").write_text(CONFIG)
    log = tmp_path / "log"
    start(stack, switches.command("embedded", {}), stdout=subprocess.DEVNULL)
    command = [sys.executable, "-m", "supercharger", "run", "edge.toml", "--log-format", "json"]
    controller = start(stack, command, cwd=tmp_path, stderr=stack.enter_context(log.open("w")))
    scrape_until({("switch_connected", SWITCH): 1})
    lines = {name: stack.enter_context(session(*who)) for name, who in NEIGHBOURS.items()}
    before = scrape_until({("protected_prefixes", "edge"): 1, ("pending_writes", SWITCH): 0})
    assert before["dropped_packets_total", "unknown_tag", SWITCH] == 0

    lines["a"].sendall(wire.message(wire.NOTIFICATION, bytes([6, 2])))
    failovers = "failover_seconds_count", SWITCH
    scrape_until({("session_up", "a"): 0, failovers: before[failovers] + 1})
    [recording] = (tmp_path / "bgp").iterdir()
    eventually(lambda: recording.read_bytes().endswith(bytes([0, 6, 0, 1])))
    eventually(lambda: "a is down" in log.read_text())
    controller.kill()
    controller.wait()

    assert {json.loads(line)["level"] for line in log.read_text().splitlines()} >= {"warning"}
    assert answer("replay", recording, "--routes-out", tmp_path / "routes.csv")["routes"] == 1
    assert "198.51.100.0/24,10.0.0.12,\n" in (tmp_path / "routes.csv").read_text()


def test_no_password_is_shown_and_a_busy_port_stops_nothing(stack, tmp_path):
    secret = "tr0ub4dor"
    guarded = CONFIG.replace('name = "b"', f'name = "b"\npassword = "{secret}"')
    (tmp_path / "edge.toml").write_text(guarded)
    log = tmp_path / "log"
    squatter = stack.enter_context(socket.create_server(("127.0.0.1", 10179)))
    command = [sys.executable, "-m", "supercharger", "run", "edge.toml"]
    start(stack, command, cwd=tmp_path, stderr=stack.enter_context(log.open("w")))
    stack.enter_context(session(*NEIGHBOURS["a"]))
    eventually(lambda: "no metrics" in log.read_text() and "1 routes" in log.read_text())
    shown = [control.ask(tmp_path / "control.sock", what) for what in ("peers", "switch", "routes")]
    assert shown[2]["total"] == 1
    squatter.close()
    assert secret not in f"{shown} {scrape_until({('routes', 'a'): 1})} {log.read_text()}"


def test_the_last_words_are_json_too(tmp_path):
    (tmp_path / "edge.toml").write_text(CONFIG.replace('"bgp"', '"bgp"\ntotal_mb = 600'))
    done = supercharger("run", tmp_path / "edge.toml", "--log-format", "json")
    assert done.returncode == 2
    assert "recording: total_mb (600) must be at least twice" in json.loads(done.stderr)["message"]
