"""Against FRR's bfdd. The test runs this file as the first process of new namespaces."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from supercharger.model.events import BfdState
from supercharger_lab.infra.machine import FRR
from tests.bfd.live import Node, running
from tests.needs import lacks, needs_program, needs_root
from tests.waiting import until

OURS, THEIRS = "192.0.2.1", "192.0.2.2"
PEER = f"peer {OURS} local-address {THEIRS}"
UNSHARE = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child"]


def test_sessions_with_frr():
    needs_root()
    needs_program(FRR / "bfdd")
    needs_program("vtysh")
    if subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        lacks("needs namespaces")
    result = subprocess.run(
        [*UNSHARE, sys.executable, "-m", "tests.bfd.test_frr"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == 0, result.stdout + result.stderr


def vtysh(*commands):
    options = [word for command in commands for word in ("-c", command)]
    return subprocess.run(["vtysh", "-d", "bfdd", *options], capture_output=True, text=True).stdout


def frr_sees(expected):
    peers = json.loads(vtysh("show bfd peers json") or "[]")
    return any(expected.items() <= peer.items() for peer in peers)


async def start_frr():
    for command in (
        "mount -t tmpfs none /run",
        "mkdir -p /var/tmp/frr",
        "mount -t tmpfs none /var/tmp/frr",
        "mount -t tmpfs none /etc/frr",
        "install -d -o frr -g frr /run/frr",
        "ip netns add frr",
        "ip link add ours type veth peer name theirs netns frr",
        f"ip address add {OURS}/24 dev ours",
        f"ip -n frr address add {THEIRS}/24 dev theirs",
        "ip link set ours up",
        "ip -n frr link set theirs up",
    ):
        subprocess.run(command.split(), check=True)
    Path("/etc/frr/vtysh.conf").touch()
    Path("/etc/frr/zebra.conf").touch()
    Path("/etc/frr/bfdd.conf").write_text(
        f"bfd\n {PEER}\n  receive-interval 60\n  transmit-interval 70\n  detect-multiplier 15\n"
    )
    subprocess.Popen(["ip", "netns", "exec", "frr", FRR / "zebra"])
    await until(Path("/run/frr/zserv.api").exists)
    return subprocess.Popen(["ip", "netns", "exec", "frr", FRR / "bfdd"])


async def scenario():
    bfdd = await start_frr()
    agreed = {"status": "up", "remote-transmit-interval": 50, "remote-detect-multiplier": 20}
    async with running(Node(OURS, [THEIRS], 3784)) as (node,):
        seen = []

        async def expect(*states):
            seen.extend(states)
            await node.reports(*seen)
            if states[-1] is BfdState.UP:
                await until(lambda: frr_sees(agreed))

        await expect(BfdState.UP)
        await asyncio.sleep(1.5)

        vtysh("configure terminal", "bfd", PEER, "shutdown")
        await expect(BfdState.ADMIN_DOWN)
        vtysh("configure terminal", "bfd", PEER, "no shutdown")
        await expect(BfdState.UP)

        os.kill(node.monitor.pid, signal.SIGKILL)
        await expect(BfdState.ADMIN_DOWN, BfdState.UP)

        bfdd.send_signal(signal.SIGSTOP)
        await expect(BfdState.DOWN)
        bfdd.send_signal(signal.SIGCONT)
        await until(lambda: node.states[-1] is BfdState.UP and frr_sees(agreed))
    await until(lambda: frr_sees({"remote-diagnostic": "administratively down"}))


if __name__ == "__main__":
    assert os.getpid() == 1, "this mounts over /run, so it needs namespaces of its own"
    asyncio.run(scenario())
