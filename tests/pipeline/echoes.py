"""The controller's entries for echoes, on the network of `network.py`."""

from finsy.proto import p4r

from supercharger.config import Switch
from supercharger.config.echo import Echo
from supercharger.core.dataplane import echoes, schema
from supercharger.core.dataplane.reconciler import Operation, Write
from supercharger.core.outputs import EchoOrder
from supercharger.model.addresses import parse_address, parse_mac
from supercharger.switch import packet_io
from supercharger.switch.codec import Codec
from tests.pipeline.network import MACS, PEER_A, PEER_B, ROUTER

SWITCH = Switch(grpc="127.0.0.1:9559")
HOME, SOURCE = "10.0.0.1", "10.0.0.2"


def insert(client, entries):
    codec, updates = Codec(client.p4info), []
    for (table, key), action in entries:
        updates.append(p4r.Update())
        codec.encode(Write(Operation.INSERT, table, key, action), updates[-1])
    client.insert(*(update.entity.table_entry for update in updates))


def secret(hop):
    return 0x0123_4567_89AB_CD00 + 2 * hop


def watch(client, hop, interval_ms=1000, armed=True, switch=SWITCH, index=0, **changes):
    """Next hops are numbered as their ports are."""
    settings = Echo(interval_ms=interval_ms, multiplier=3)
    home, source = parse_address(HOME), parse_address(SOURCE)
    path = echoes.EchoPath(
        settings, parse_mac(MACS[hop]), hop, home, parse_mac(MACS[ROUTER]), source
    )
    path = path._replace(**changes)
    insert(client, echoes.sending(hop, path, secret(hop), switch, index))
    if armed:
        insert(client, echoes.arming(hop, path, switch))
    order(client, hop, echoes.Kind.READ, echoes.start_level(settings))


def fall_back(client, best=PEER_A, second=PEER_B):
    entry = schema.fallback.slot(1), schema.fallback.fall_back_on(best=best, second=second)
    insert(client, [entry])


def order(client, hop, kind, level=0):
    frame = packet_io.encode(EchoOrder(0, echoes.ORDER_PORT, hop, kind, level))
    client.packet_out(frame, egress_port=echoes.ORDER_PORT)
