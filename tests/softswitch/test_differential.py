"""The same random entries and packets through both switches.

Entries are drawn from the P4Info, so a new table is covered as soon as it is compiled. Values
come from a small pool per width, which packets share, so that lookups hit as well as miss.
"""

import random
import struct
from operator import methodcaller

import pytest
from finsy.proto import p4i, p4r
from scapy.utils import checksum

from supercharger.core.dataplane.echoes import Kind
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline import echoes, network
from tests.pipeline.client import DELETE, INSERT, MODIFY
from tests.pipeline.rig import PORTS, started
from tests.softswitch import features

POOLS = {
    8: [0, 1, 6, 17, 40, 255],
    9: [*PORTS, *PORTS, 77, 511],
    16: [0, 1, 1, 2, 3, 80],
    32: [0x0A000001, 0x0A008001, 0x0A008002, 0xC0000201, 0xC6336407, 0xC6336480],
    48: [0x020000000001, 0x020000000001, 0x020000000002, 0x00005E005302, 0x0100, 2**48 - 1],
    128: [0x20010DB8 << 96 | 1, 0x20010DB8 << 96 | 2, 0xFE80 << 112 | 1, 0x2A00 << 112, 0],
}


@pytest.fixture(scope="module")
def bmv2():
    yield from started("bmv2")


@pytest.fixture(scope="module")
def embedded():
    yield from started("embedded")


class Dice(random.Random):
    def value(self, width):
        if width in POOLS and self.random() < 0.95:
            return self.choice(POOLS[width])
        return self.getrandbits(width)

    def octets(self, *widths):
        return b"".join(self.value(width).to_bytes(width // 8) for width in widths)

    def key(self, field):
        """A match for `field`, or None to leave it out."""
        width, value = field.bitwidth, self.value(field.bitwidth)
        if field.match_type == p4i.MatchField.EXACT:
            return value & 3 if width > 48 else value
        if self.random() < (0.1 if field.match_type == p4i.MatchField.LPM else 0.5):
            return None
        if field.match_type == p4i.MatchField.LPM:
            length = self.choice([width, self.randint(1, width)])
            return value >> width - length << width - length, length
        if field.match_type == p4i.MatchField.TERNARY:
            mask = 1 << self.randrange(width) | 1 << self.randrange(width)
            return value & mask, mask
        if field.match_type == p4i.MatchField.RANGE:
            return sorted([value, self.value(width)])
        return value

    def entry(self, client, table):
        actions = {action.preamble.id: action for action in client.p4info.actions}
        action = actions[self.choice(table.action_refs).id]
        keys = {field.name: self.key(field) for field in table.match_fields}
        if action.preamble.alias in ("pass_through", "no_link"):
            keys["vlan"] = 1, 1  # The rig's marker has no VLAN, and must be read.
        if table.preamble.alias == "control_queue":
            # A header that is not there has no defined value, so an address is for one family.
            ipv6 = self.randrange(2)
            keys |= {"ipv6": (ipv6, 1), "dst" if ipv6 else "network6": None}
            keys["dst_port"] = self.randrange(1, 4), 0xFFFF
        plain = p4i.MatchField.EXACT, p4i.MatchField.LPM
        entry = client.entry(
            table.preamble.alias,
            {name: key for name, key in keys.items() if key is not None},
            action.preamble.alias,
            {param.name: self.value(param.bitwidth) for param in action.params},
            metadata=self.randbytes(self.randrange(3)),
        )
        if any(field.match_type not in plain for field in table.match_fields):
            # Which of two equal priorities wins is undefined, so there are none.
            entry.priority = self.randrange(1, 2**24)
        if any(meter.direct_table_id == table.preamble.id for meter in client.p4info.direct_meters):
            entry.meter_config.CopyFrom(self.rates(8))
        return entry

    def rates(self, burst):
        """Buckets that never refill, so that colours do not depend on the clock."""
        return p4r.MeterConfig(cburst=self.randint(1, burst), pburst=self.randint(1, 2 * burst))

    def ipv6(self):
        """A chain of extension headers, or none, and then ports or ICMPv6."""
        protocol, payload = self.choice([6, 17, 58, 59]), self.octets(16, 16)
        payload = self.choice([payload, payload + bytes(130), b"\x86\0\0\0"])
        for _ in range(self.choice([0, 0, 1, 1, 2, 3])):
            kind, length = self.choice([0, 43, 60, 44, 44, 51]), self.choice([0, 0, 1, 2, 3, 4])
            rest = bytes([length]) + self.randbytes(6 + 8 * length)
            if kind == 44:
                rest = self.choice([b"\0\0\0", b"\0\0\1", b"\0\0\x48"]) + self.randbytes(4)
            protocol, payload = kind, bytes([protocol]) + rest + payload
        start = struct.pack("!IHBB", 6 << 28, len(payload), protocol, self.choice([64, 255]))
        return start + self.octets(128, 128) + payload

    def discovery(self):
        """Mostly with a right checksum."""
        addresses = self.octets(128, 128)
        option = self.choice([b"", b"\1\1" + self.octets(48), b"\x0e\1" + self.randbytes(6)])
        kind, rest = (
            self.choice([b"\x87\0"] * 3 + [b"\x88\0"]),
            bytes(4) + self.octets(128) + option,
        )
        length = 4 + len(rest)
        total = checksum(addresses + struct.pack("!HH", length, 58) + kind + rest)
        start = struct.pack("!IHBB", 6 << 28, length, 58, self.choice([255] * 7 + [254]))
        return start + addresses + kind + (total ^ (self.random() < 0.15)).to_bytes(2) + rest

    def frame(self):
        options = self.choice([0, 0, 0, 1, 10])
        ipv4 = (
            bytes([self.choice([0x45 + options] * 9 + [self.getrandbits(8)])])
            + self.randbytes(5)
            + self.choice([b"\0\0", b"\0\0", b"\x40\0", b"\x80\0", b"\0\x09"])
            + self.octets(8, 8, 16, 32, 32)
            + self.randbytes(4 * options)
            + self.octets(16, 16)
        )
        arp = struct.pack("!HHBBH", 1, 0x800, 6, 4, self.choice([1, 1, 2]))
        payload = self.choice(
            [b"\x08\x00" + ipv4] * 5
            + [b"\x08\x06" + arp + self.octets(48, 32, 48, 32)] * 2
            + [b"\x81\x00" + self.randbytes(2) + b"\x08\x00" + ipv4]
            + [b"\x86\xdd" + self.ipv6()] * 3
            + [b"\x86\xdd" + self.discovery()] * 2
        )
        frame = self.octets(48, 48) + payload + self.randbytes(self.randrange(20))
        return frame[: self.randint(20, len(frame))] if self.random() < 0.15 else frame


def counts(client):
    """Those that are not 0. All counters together would not fit one answer."""
    return [
        (counter.preamble.alias, cell.index.index, cell.data.packet_count, cell.data.byte_count)
        for counter in client.p4info.counters
        for cell in client.read(p4r.CounterEntry(counter_id=counter.preamble.id))
        if cell.data.ByteSize()
    ]


def state(client):
    queries = [p4r.MeterEntry()] + [
        p4r.TableEntry(table_id=table.preamble.id, counter_data={}, meter_config={})
        for table in client.p4info.tables
    ]
    return sorted(str(found) for query in queries for found in client.read(query))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("program", [network, features], ids=["pipeline", "features"])
def test_both_switches_do_the_same(bmv2, embedded, program, seed):
    dice, client, written, delivered = Dice(seed), embedded.client, [], 0
    for rig in bmv2, embedded:
        program.set_up(rig)
        if program is network:
            # The dice alone would seldom have a solicitation answered.
            target, tag = (POOLS[128][0], 128), {"tag": POOLS[48][0]}
            rig.client.insert(
                rig.client.entry("ipv6_port", {"port": (1, 1)}, "serve", priority=1),
                rig.client.entry(
                    "nd_responder", {"router": 1, "target": target}, "answer_with6", tag
                ),
            )

    def write(kind, messages):
        assert client.write(kind, *messages) == bmv2.client.write(kind, *messages)

    for meter in client.p4info.meters:
        cells = [{"index": {"index": n}, "config": dice.rates(500)} for n in range(meter.size)]
        write(MODIFY, [p4r.MeterEntry(meter_id=meter.preamble.id, **cell) for cell in cells])
    for _ in range(5):
        fresh = [dice.entry(client, table) for table in client.p4info.tables for _ in range(4)]
        written += fresh
        write(INSERT, fresh)
        write(MODIFY, [dice.entry(client, table) for table in client.p4info.tables])
        write(DELETE, dice.sample(written, 5))
        for port in PORTS * 2:
            frames = [dice.frame() for _ in range(12)]
            ours, theirs = (
                {number: sorted(out) for number, out in rig.exchange(port, *frames).items()}
                for rig in (embedded, bmv2)
            )
            assert ours == theirs
            delivered += sum(map(len, ours.values()))
        assert state(client) == state(bmv2.client)
    assert counts(client) == counts(bmv2.client)
    assert delivered > 50, "the dice no longer make packets that get through"


@pytest.mark.parametrize("seed", range(2))
def test_both_switches_give_the_same_verdicts(bmv2, embedded, seed):
    """Random orders, and echoes that are lost, late or on the wrong port."""
    dice, rigs, hops = Dice(seed), (embedded, bmv2), (network.PEER_A, network.PEER_B)
    tagged = bytes.fromhex(network.TAG.replace(":", "")) + bytes(6) + b"\x88\xb5" + bytes(46)
    for rig in rigs:
        network.set_up(rig)
        echoes.fall_back(rig.client)
        for hop in hops:
            echoes.watch(rig.client, hop, armed=False)
            # Without a clock, so that nothing depends on the time.
            rig.client.insert(rig.client.entry("armed", {"next_hop": hop}, "arm"))
        rig.settle()
    sent, exits = [], set()

    def both(act):
        ours, theirs = (act(rig) for rig in rigs)
        # An echo has the time at which it left.
        timeless = [
            {p: [f if p == CPU_PORT else f[:-12] + f[-4:] for f in out[p]] for p in out}
            for out in (ours, theirs)
        ]
        assert timeless[0] == timeless[1]
        return ours

    for _ in range(80):
        hop, kind = dice.choice(hops), dice.choice([Kind.TICK] * 6 + [Kind.READ])
        level = dice.choice([0, 251]) if kind is Kind.READ else 0
        for rig in rigs:
            echoes.order(rig.client, hop, kind, level)
        sent += both(lambda rig: rig.settle()).get(hop, [])
        if sent and dice.random() < 0.15:
            frame, port = sent.pop(dice.randrange(len(sent))), dice.choice(hops)
            both(methodcaller("exchange", port, frame[:22] + b"\xfe" + frame[23:]))
        exits |= both(methodcaller("exchange", network.ROUTER, tagged)).keys()
    assert exits == set(hops)
    assert state(embedded.client) == state(bmv2.client)
