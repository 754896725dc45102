"""Echoes off a real forwarding plane, with timers that a busy machine keeps."""

from functools import partial

from supercharger.config.echo import Echo
from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER
from supercharger_lab.infra import isolation
from supercharger_lab.inputs import flows, generated
from supercharger_lab.settings import Bfd, Settings, Side
from tests.lab.running import needs_lab

COUNT_ECHOES = """table ip echoes { chain in { type filter hook prerouting priority 0;
udp dport 3785 counter; }; }
"""


def story(settings):
    from supercharger_lab.infra.network import run, set_kernel
    from supercharger_lab.lab import Lab
    from supercharger_lab.measure.trial import Trial

    table = generated.generate(200)
    lab = Lab(Side.SUPERCHARGED, table, settings)
    router, peer, seen = lab.network.node(ROUTER), lab.network.node(PREFERRED), {}
    run(router, "nft -f -", stdin=COUNT_ECHOES)
    lab.load()
    probes = Trial(lab, flows.across(table, settings.flows)).probes

    def row():
        return lab.controller.ask("peers")["peers"][0]

    def flows_take(way):
        lab.processes.wait(f"flows by {way.name}", partial(probes.all_arrive_by, way))

    set_kernel(peer, {"ipv4/ip_forward": 0})
    flows_take(BACKUP)
    lab.processes.wait("the verdict", lambda: row()["echo"] == "stopped")
    seen["forwarding nothing"] = row()
    set_kernel(peer, {"ipv4/ip_forward": 1})
    flows_take(PREFERRED)
    lab.wait_for_echoes()

    lab.kill_controllers()
    set_kernel(peer, {"ipv4/ip_forward": 0})
    flows_take(BACKUP)
    lab.controllers[0].start()
    lab.processes.wait("the new controller's verdict", lambda: row()["echo"] == "stopped")
    return seen | {"router": run(router, "nft list table ip echoes")}


def test_a_peer_that_forwards_nothing_is_left_with_a_controller_and_without(tmp_path):
    needs_lab("nft")
    probing = {"flows": 5, "probe_interval_ms": 20, "speaker": "builtin", "patient_bfd": True}
    echo = Echo(interval_ms=100)
    settings = Settings("embedded", tmp_path, Bfd(300), echo=echo, hold_down_s=1, **probing)

    seen = isolation.run(story, settings)

    row = seen["forwarding nothing"]
    assert (row["up"], row["bfd"], row["failures"]) == (True, "up", 0)
    assert (row["state"], row["first_seen_by"]) == ("no_echoes", "echo")
    assert "counter packets 0 " in seen["router"]
