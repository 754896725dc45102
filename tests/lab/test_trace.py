"""The trace, on the shipped program. tests/labs follows packets in running switches."""

import finsy
import pytest
from finsy.proto import p4r

from supercharger import pipelines
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address
from supercharger_lab.addresses import ROUTER
from supercharger_lab.lessons import entries
from supercharger_lab.prompt import frames
from supercharger_lab.prompt.replica import Replica

TAG = 0x5EC0_0000_0001
ENTRIES = f"""
port_role      port=1 -> router_port router=1
arp_responder  router=1 target=10.0.128.1/32 -> answer_with tag={TAG}
tag            router=1 tag={TAG} -> admit group=5
tag            router=1 tag={TAG + 1} -> admit group=6
backup_group   group=5 -> use_next_hop next_hop=1
fallback       group=5 -> fall_back_on best=1 second=2
armed          next_hop=1 -> arm
next_hop       next_hop=1 -> send_to mac=00:00:5e:00:53:03 port=3
next_hop       next_hop=2 -> send_to mac=00:00:5e:00:53:04 port=4
"""


@pytest.fixture
def replica():
    pipeline = pipelines.load()
    config = p4r.ForwardingPipelineConfig(
        p4info=pipeline.p4info, p4_device_config=pipeline.device_config
    )
    schema = finsy.P4Schema(pipeline.p4info)
    return Replica(config, [line.entry.encode(schema) for line in entries.parse(ENTRIES)])


def lines(replica, frame):
    return [" ".join(line.split()) for line in replica.trace(ROUTER.port, frame).splitlines()]


def packet(tag=TAG, address="100.64.0.1"):
    return frames.datagram(ROUTER, tag, parse_address(address), 9)


@pytest.mark.parametrize(("address", "state"), [("100.64.0.1", "ipv4"), ("2001:db8::1", "ipv6")])
def test_a_tagged_packet_shows_its_states_tables_and_port(replica, address, state):
    shown = lines(replica, packet(address=address))
    assert shown[1].startswith(f"parser start > ethernet > {state} > ")
    assert shown[1].endswith("ports > accept")
    wanted = [
        "hit tag router=1 tag=5e:c0:00:00:00:01 -> admit group=5",
        "miss fast_reroute tag=0x5ec000000001 -> NoAction",
        "hit backup_group group=5 -> use_next_hop next_hop=1",
        "out port 3 (peer_a): 00:00:5e:00:53:01 > 00:00:5e:00:53:03",
    ]
    assert [line for line in shown if line in wanted] == wanted


def test_a_drop_has_its_reason_and_no_other(replica):
    shown = lines(replica, packet(TAG + 1))
    assert {"miss backup_group group=6 -> unknown_group", "dropped unknown_group"} <= set(shown)
    shown = lines(replica, packet()[:10])
    assert {"parser start > ethernet > PacketTooShort", "dropped runt"} <= set(shown)


def test_arp_shows_the_reply(replica):
    shown = "\n".join(lines(replica, frames.question(ROUTER, parse_address("10.0.128.1"))))
    assert "10.0.128.1 is at 5e:c0:00:00:00:01" in shown


def test_a_register_is_said_to_be_assumed_and_can_be_given(replica):
    assert "register all_levels[1] is taken to be 0" in lines(replica, packet())
    replica.assume("all_levels[1]=255")
    assert any(line.startswith("out port 4") for line in lines(replica, packet()))
    with pytest.raises(InputError, match=r"all_levels\[0..4095\]"):
        replica.assume("levels[1]=255")
