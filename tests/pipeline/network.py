"""The entries that a controller writes for one router and two peers."""

import re
from pathlib import Path

from finsy.proto import p4r

from supercharger import pipelines
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.client import group, session
from tests.pipeline.rig import PORTS

ROUTER, PEER_A, PEER_B, HOST = PORTS
MACS = {port: f"00:00:5e:00:53:0{port}" for port in PORTS}
TAG = "02:00:00:00:00:01"
VIRTUAL_NEXT_HOP = "10.0.128.1"

_TYPES = (Path(__file__).parents[2] / "p4src" / "types.p4").read_text()
DROP_REASONS = {
    int(number): name
    for name, number in re.findall(
        r"(\w+) = (\d+)", re.search(r"enum bit<8> DropReason \{(.*?)\}", _TYPES, re.S)[1]
    )
}


def set_up(rig):
    rig.reset(pipelines.load())
    client = rig.client
    entry = client.entry
    pool, virtual = ("10.0.128.0", 23), (VIRTUAL_NEXT_HOP, 32)
    client.insert(
        group(1, PORTS),
        session(1, [CPU_PORT]),
        entry("port_role", {"port": ROUTER}, "router_port", {"router": 1}),
        entry("segment", {"subnet": ("10.0.0.0", 16)}, "NoAction"),
        *(entry("arp_responder", {"router": n, "target": pool}, "in_pool") for n in (0, 1)),
        entry("arp_responder", {"router": 1, "target": virtual}, "answer_with", {"tag": TAG}),
        *(entry("bridge", {"mac": MACS[port]}, "forward", {"port": port}) for port in PORTS),
        entry("bridge", {"mac": TAG}, "foreign_tag"),
        entry("tag", {"router": 1, "tag": TAG}, "admit", {"group": 1}),
        backup_group(client, PEER_A),
        *(
            entry("next_hop", {"next_hop": port}, "send_to", {"mac": MACS[port], "port": port})
            for port in (ROUTER, PEER_A, PEER_B)
        ),
    )


def backup_group(client, next_hop):
    """TAG's group. Next hops are numbered as their ports are."""
    return client.entry("backup_group", {"group": 1}, "use_next_hop", {"next_hop": next_hop})


def drops(client):
    """The packets dropped so far, by reason."""
    cells = client.read(p4r.CounterEntry(counter_id=client.id("counters", "drops")))
    return {DROP_REASONS[c.index.index]: c.data.packet_count for c in cells if c.data.packet_count}
