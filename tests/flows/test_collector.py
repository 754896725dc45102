import asyncio
import socket
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from supercharger.errors import RunError
from supercharger.flows.collector import Collector
from supercharger.model.addresses import format_address, parse_address
from tests.flows.exports import PLAIN, message, records, template, version_5
from tests.needs import needs_program
from tests.waiting import until

A, B = "192.0.2.7", "198.51.100.9"
LOOPBACK = parse_address("127.0.0.1")


class Rig:
    def __init__(self):
        self.traffic = Counter()
        self.collector = Collector(LOOPBACK, 0, [LOOPBACK, LOOPBACK + 1], self._add)
        self.counts = self.collector.counts

    def _add(self, exporter, flows):
        for address, size in flows:
            self.traffic[format_address(exporter), format_address(address)] += size

    def send(self, *datagrams, source="127.0.0.1"):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind((source, 0))
            for datagram in datagrams:
                sender.sendto(datagram, ("127.0.0.1", self.collector.port))


@asynccontextmanager
async def collecting():
    rig = Rig()
    async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
        task = tasks.create_task(rig.collector.run())
        await rig.collector.listening.wait()
        yield rig
        task.cancel()


def test_only_configured_exporters_count_and_each_has_its_own_templates():
    async def main():
        async with collecting() as rig:
            rig.send(version_5((A, 999)), source="127.0.0.3")
            rig.send(message(9, template(9, 256, PLAIN)))
            rig.send(message(9, template(9, 256, PLAIN[::-1])), source="127.0.0.2")
            rig.send(b"", message(9, records(256, (A, 10))))
            rig.send(message(9, records(256, (20, B))), source="127.0.0.2")
            await until(lambda: len(rig.traffic) == 2 and rig.counts["datagrams_from_strangers"])
            assert rig.traffic == {("127.0.0.1", A): 10, ("127.0.0.2", B): 20}

    asyncio.run(main())


def test_other_tasks_run_in_the_middle_of_the_largest_datagram():
    async def main():
        async with collecting() as rig:
            rig.send(message(9, template(9, 256, PLAIN), records(256, *[(A, 1)] * 8000)))
            seen = set()
            while rig.traffic.total() < 8000:
                seen.add(rig.counts["flows"])
                await asyncio.sleep(0)
            assert any(0 < flows < 8000 for flows in seen)

    asyncio.run(main())


def test_what_the_kernel_drops_in_a_flood_is_counted():
    async def main():
        async with collecting() as rig:
            rig.send(*[bytes(60_000)] * 400)
            # The kernel tells of drops with the next datagram that gets through.
            sent = 400
            while rig.counts["datagrams"] + rig.counts["datagrams_dropped"] < sent:
                rig.send(version_5((A, 1)))
                sent += 1
                await asyncio.sleep(0.05)
            assert rig.counts["datagrams_dropped"] > 0
            assert rig.traffic

    asyncio.run(main())


def test_a_busy_port_is_named():
    async def main():
        async with collecting() as rig:
            port = rig.collector.port
            with pytest.raises(RunError, match=f"UDP port {port}: Address already in use"):
                await Collector(LOOPBACK, port, [], print).run()

    asyncio.run(main())


@pytest.mark.parametrize("sampling", [1, 10])
@pytest.mark.parametrize("version", [5, 9, 10])
def test_softflowd(tmp_path, version, sampling):
    needs_program("softflowd")
    head = Ether(src="00:00:5e:00:53:01", dst="00:00:5e:00:53:02")
    targets = [f"198.51.100.{host}" for host in range(1, 41)]
    packets = [bytes(head / IP(src=A, dst=to) / UDP(dport=9) / bytes(100)) for to in targets]
    wrpcap(str(tmp_path / "in.pcap"), [p for p in packets for _ in range(20)], linktype=1)

    async def main():
        async with collecting() as rig:
            command = f"-d -r in.pcap -c none -p pid -v {version} -s {sampling}"
            process = await asyncio.create_subprocess_exec(
                *("softflowd", *command.split(), "-n", f"127.0.0.1:{rig.collector.port}"),
                cwd=tmp_path,
                stdout=asyncio.subprocess.DEVNULL,
            )
            try:
                await until(lambda: len(rig.traffic) == len(targets))
            finally:
                if process.returncode is None:
                    process.kill()
                await process.wait()
            assert rig.traffic == {("127.0.0.1", to): 20 * 128 for to in targets}

    asyncio.run(main())
