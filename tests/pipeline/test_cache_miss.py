"""Where a miss goes, on both switches."""

import pytest
from finsy.proto import p4r
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER, TAG, backup_group, drops

MISS = "5e:c0:00:00:00:00"
TAGGED, SINGLE, LOCAL, UNROUTED = "198.51.100.7", "198.51.100.130", "198.51.100.200", "192.0.2.9"


def frame(mac, address):
    return bytes(Ether(src=MACS[ROUTER], dst=mac) / IP(src="192.0.2.1", dst=address) / UDP())


def path(client, port, action, params, **fields):
    return client.entry("miss_path", {"port": port, "tag": MISS}, action, params, **fields)


@pytest.fixture(autouse=True)
def table(client):
    def route(prefix, *action):
        return client.entry("cache_miss", {"router": 1, "prefix": prefix}, *action)

    client.insert(
        client.entry("bridge", {"mac": MISS}, "foreign_tag"),
        path(client, ROUTER, "look_up", {"router": 1}),
        route(("198.51.100.0", 24), "send_as", {"mac": TAG}),
        route(("198.51.100.128", 25), "send_as", {"mac": MACS[PEER_B]}),
        route(("198.51.100.192", 26), "no_route"),
    )


def test_a_miss_leaves_like_a_hit_and_fails_over_with_it(rig, client):
    both = frame(MISS, TAGGED), frame(TAG, TAGGED)
    assert rig.exchange(ROUTER, *both) == {PEER_A: [frame(MACS[PEER_A], TAGGED)] * 2}
    client.modify(backup_group(client, PEER_B))
    assert rig.exchange(ROUTER, *both) == {PEER_B: [frame(MACS[PEER_B], TAGGED)] * 2}


def test_a_prefix_with_a_real_next_hop_is_bridged_there(rig):
    assert rig.exchange(ROUTER, frame(MISS, SINGLE)) == {PEER_B: [frame(MACS[PEER_B], SINGLE)]}


def test_a_miss_with_no_route_or_for_a_local_range_is_dropped(rig, client):
    assert rig.exchange(ROUTER, frame(MISS, UNROUTED), frame(MISS, LOCAL)) == {}
    assert drops(client) == {"NO_ROUTE": 2}


def test_only_the_routers_ipv4_packets_may_use_its_default_route(rig, client):
    assert rig.exchange(PEER_B, frame(MISS, TAGGED)) == {}
    assert rig.exchange(ROUTER, Ether(src=MACS[ROUTER], dst=MISS) / IPv6(src="2001:db8::1")) == {}
    assert drops(client) == {"FOREIGN_TAG": 1, "NO_ROUTE": 1}


def test_the_first_switch_sends_only_misses_to_the_miss_switch(rig, client):
    client.modify(path(client, ROUTER, "detour", {"port": HOST}))
    client.insert(client.entry("port_role", {"port": HOST}, "router_port", {"router": 1}))
    left = [frame(MACS[PEER_A], TAGGED)]

    out = rig.exchange(ROUTER, frame(MISS, TAGGED), frame(TAG, TAGGED))

    assert out == {HOST: [frame(MISS, TAGGED)], PEER_A: left}
    assert rig.exchange(HOST, frame(TAG, TAGGED)) == {PEER_A: left}


def test_a_miss_never_crosses_to_the_twin_in_place_of_its_miss_switch(rig, client):
    client.modify(path(client, ROUTER, "detour", {"port": HOST}))
    client.insert(client.entry("dead_port", {"port": HOST}, "cross", {"link": PEER_B}))
    assert rig.exchange(ROUTER, frame(MISS, TAGGED)) == {HOST: [frame(MISS, TAGGED)]}


def test_a_miss_switch_sends_the_packet_back_with_the_prefixs_mac(rig, client):
    client.insert(path(client, HOST, "look_up_and_return", {"router": 1}))
    out = rig.exchange(HOST, frame(MISS, TAGGED), frame(MISS, SINGLE), frame(MISS, UNROUTED))
    assert out == {HOST: [frame(TAG, TAGGED), frame(MACS[PEER_B], SINGLE)]}


def test_the_limit_on_misses_leaves_hits_alone(rig, client):
    burst = len(frame(MISS, TAGGED)) * 5 // 2
    meter = p4r.MeterConfig(cir=1, cburst=burst, pir=1, pburst=burst)
    client.modify(path(client, ROUTER, "look_up", {"router": 1}, meter_config=meter))

    out = rig.exchange(ROUTER, *[frame(MISS, TAGGED)] * 5, *[frame(TAG, SINGLE)] * 5)

    assert out == {PEER_A: [frame(MACS[PEER_A], TAGGED)] * 2 + [frame(MACS[PEER_A], SINGLE)] * 5}
    assert drops(client) == {"MISS_RATE_LIMITED": 3}


def test_hits_and_misses_are_counted_by_destination(rig, client):
    def octets(counter, cell):
        wanted = p4r.CounterEntry(counter_id=client.id("counters", counter))
        wanted.index.index = cell
        return client.read(wanted)[0].data.byte_count

    rig.exchange(ROUTER, frame(MISS, TAGGED), frame(TAG, TAGGED))
    rig.exchange(PEER_A, frame(MACS[PEER_B], TAGGED))

    both = 2 * len(frame(TAG, TAGGED))
    assert octets("traffic_high", 198 << 8 | 51) == octets("traffic_middle", 51 << 8 | 100) == both
