import asyncio
import os
import signal
import struct
from random import Random

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether
from scapy.utils import wrpcap

from supercharger.model.addresses import Family, parse_address
from tests.flows.exports import Reader
from tests.flows.test_collector import A, B, collecting
from tests.needs import needs_program
from tests.waiting import until

HEAD = Ether(src="00:00:5e:00:53:01", dst="00:00:5e:00:53:02")
PACKET = IP(src=A, dst=B) / UDP(dport=9) / bytes(972)


def item(kind, body):
    body += bytes(-len(body) % 4)
    return struct.pack("!II", kind, len(body)) + body


def raw(packet, protocol=1):
    kept = bytes(packet)[:70]
    return item(1, struct.pack("!IIII", protocol, len(packet) + 4, 4, len(kept)) + kept)


def sample(*records, rate=100, expanded=False):
    head = struct.pack("!12xI24xI" if expanded else "!8xI16xI", rate, len(records))
    return item(3 if expanded else 1, head + b"".join(records))


def datagram(*samples, agent=4):
    head = struct.pack(f"!II{agent}x12xI", 5, 1 if agent == 4 else 2, len(samples))
    return head + b"".join(samples)


DECODED = item(3, struct.pack("!IIII16x", 1000, 17, parse_address(A), parse_address(B)))


@pytest.mark.parametrize(
    "sent",
    [
        datagram(sample(raw(HEAD / PACKET))),
        datagram(sample(raw(HEAD / Dot1AD() / Dot1Q() / PACKET), expanded=True), agent=16),
        datagram(item(2, bytes(12)), sample(item(1001, bytes(16)), raw(PACKET, 11))),
        datagram(sample(DECODED, raw(HEAD / PACKET))),
    ],
    ids=["plain", "expanded", "counters-first", "two-records"],
)
def test_a_sample_stands_for_its_rate_of_packets(sent):
    assert Reader().read(sent) == [(B, 100_000)]


def test_an_ipv6_packet_counts_with_its_header():
    packet = HEAD / IPv6(src="2001:db8::1", dst="2001:db8::2") / bytes(60)
    assert Reader([Family.IPV6]).read(datagram(sample(raw(packet), rate=1))) == [
        ("2001:db8::2", 100)
    ]


def test_other_packets_are_counted():
    reader, six = Reader(), HEAD / IPv6(src="2001:db8::1", dst="2001:db8::2")
    assert (
        reader.read(datagram(sample(raw(HEAD / ARP(psrc=A, hwsrc=HEAD.src))), sample(raw(six))))
        == []
    )
    assert reader.counts == {"flows_incomplete": 1, "flows_ipv6": 1}


def test_a_damaged_datagram_gives_its_whole_samples_and_never_raises():
    one = sample(raw(HEAD / PACKET))
    whole, random = datagram(one, one), Random(0)
    for size in range(len(whole)):
        reader = Reader()
        assert reader.read(whole[:size]) == [(B, 100_000)] * (size >= len(whole) - len(one))
        assert reader.counts["malformed"] == 1
    for _ in range(3000):
        damaged = bytearray(whole)
        damaged[random.randrange(len(whole))] = random.randrange(256)
        assert len(Reader().read(bytes(damaged))) <= 2


def test_pmacct(tmp_path):
    program, targets = needs_program("pmacctd"), [f"198.51.100.{host}" for host in range(1, 11)]
    frames = [
        bytes(head / IP(src=A, dst=to) / UDP(dport=9) / bytes(472))
        for to in targets
        for head in (HEAD, HEAD / Dot1Q(vlan=7))
    ]
    wrpcap(str(tmp_path / "in.pcap"), frames * 3, linktype=1)

    async def main():
        async with collecting() as rig:
            (tmp_path / "conf").write_text(
                "pcap_savefile: in.pcap\npcap_savefile_wait: true\npcap_savefile_delay: 1\n"
                "plugins: sfprobe\nsampling_rate: 1\nsfprobe_agentip: 127.0.0.1\n"
                f"sfprobe_receiver: 127.0.0.1:{rig.collector.port}\n"
            )
            process = await asyncio.create_subprocess_exec(
                program, "-f", "conf", cwd=tmp_path, start_new_session=True
            )
            try:
                await until(lambda: rig.counts["flows"] >= 3 * len(frames))
            finally:
                os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
            assert rig.traffic == {("127.0.0.1", to): 6 * 500 for to in targets}
            assert not rig.counts["malformed"]

    asyncio.run(main())
