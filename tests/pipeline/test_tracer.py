"""The tracer, which `explain`, the cache and most tests rely on, against a real switch."""

import random
from collections import Counter

import pytest
from finsy.proto import p4r

from supercharger import pipelines
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import DropReason, Table
from supercharger.core.dataplane.reconciler import Operation, Write
from supercharger.core.dataplane.trace import Exit, changed, follow
from supercharger.model.addresses import parse_address
from supercharger.model.five_tuple import Packet
from supercharger.switch.codec import Codec
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.network import drops
from tests.pipeline.test_exchange import frame
from tests.sim.network import ASNS, HOSTS, IN_P, Network, many

SWIFT = "[swift]\nmin_prefixes = 10\nburst_start = 10\ninfer_every = 10\ndepth = 2\n"
ROUTER = HOSTS["edge"]
WIRES = {HOSTS["a"]: 2, HOSTS["b"]: 3, HOSTS["c"]: 4, HOSTS["d"]: ROUTER}
"""The rig has four ports, so one peer is behind the router's."""
NEVER_GIVEN = 0x02FF_FFFF_FFFF


def states(choose):
    """The engine's entries at rest, in a reroute, after each failure, and with some missing."""
    network = Network("abcd", extra=SWIFT)
    for block in range(8):
        for peer in choose.sample("abcd", 3):
            path = [ASNS[peer], 64510 + block % 2, 64520 + block]
            network.announce(peer, *many(20, 20 * block), path=path, settle=False)
    for peer, transit in ("a", 64530), ("b", 64531):
        network.announce(peer, *many(40, 200), path=[ASNS[peer], transit], settle=False)
    network.announce("d", *many(5, 300), path=[ASNS["d"]])
    network.run(10, step=1)
    yield network.switch
    network.freeze_router()
    network.withdraw("a", *many(10, 200))
    assert network.switch[Table.FAST_REROUTE]
    yield network.switch
    for table in Table.BACKUP_GROUP, Table.NEXT_HOP:
        yield changed(network.switch, {(table, key): None for key in network.switch[table]})
    for peer in choose.sample("abc", 2):
        network.fail(peer)
        yield network.switch


def load(rig, entries):
    """Returns the entries as the switch now has them."""
    moved = {}
    for key, send in entries[Table.NEXT_HOP].items():
        mac, port = schema.next_hop.mac_of(send), WIRES[schema.next_hop.port_of(send)]
        moved[Table.NEXT_HOP, key] = schema.next_hop.send_to(mac=mac, port=port)
    entries = changed(entries, moved)
    rig.reset(pipeline := pipelines.load())
    codec, request = Codec(pipeline.p4info), p4r.WriteRequest()
    for table in Table:
        for key, action in entries[table].items():
            codec.encode(Write(Operation.INSERT, table, key, action), request.updates.add())
    entities = [update.entity for update in request.updates]
    rig.client.insert(*(getattr(entity, entity.WhichOneof("entity")) for entity in entities))
    return entries


@pytest.mark.parametrize("seed", range(2))
def test_a_routers_packets_go_where_the_tracer_says(running, seed):
    packet, outcomes, rerouted = Packet(1, parse_address(IN_P), 1, 80, 6), set(), 0
    for state in states(random.Random(seed)):
        entries = load(running, state)
        macs = [NEVER_GIVEN, *(key.tag for key, _ in schema.tag.entries(entries))]
        traces = [follow(entries, ROUTER, mac, packet) for mac in macs]
        frames = [frame(ROUTER, mac, packet, mark) for mark, mac in enumerate(macs)]

        exits = {}
        for start in range(0, len(frames), 15):
            for port, found in running.exchange(ROUTER, *frames[start : start + 15]).items():
                if port != CPU_PORT:
                    exits |= {each[-1]: Exit(int.from_bytes(each[:6]), port) for each in found}

        said = dict(enumerate(trace.exit for trace in traces))
        assert exits == {mark: way for mark, way in said.items() if isinstance(way, Exit)}
        reasons = [way.name for way in said.values() if isinstance(way, DropReason)]
        assert drops(running.client) == Counter(reasons)
        outcomes |= {*reasons, *(way.port for way in exits.values())}
        rerouted += sum(bool(trace.rules) for trace in traces)
    assert rerouted
    assert outcomes == {
        *(2, 3, 4),
        *("UNKNOWN_TAG", "UNKNOWN_GROUP", "UNKNOWN_NEXT_HOP", "BACK_TO_ROUTER"),
    }
