"""BMv2 with the chip's model beside it: both get the same entries and packets, and must agree."""

import os
import re
from collections import Counter
from pathlib import Path

import pytest
from finsy.proto import p4i, p4r

from supercharger import pipelines
from supercharger.core.dataplane.echoes import ORDER_PORT
from supercharger.pipelines import tofino
from supercharger.pipelines.interface import short_name
from supercharger.switch import targets
from supercharger.switch.codec import METERED
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline.client import group, session
from tests.pipeline.rig import MARKER, Rig
from tests.tofino.model.harness import Entry, Harness

PCIE_PORT, LOOP_PORT, TICK_SESSION, TICK_BYTES = 192, 68, 2, 80
SHORTEST_FRAME = 60
_ECHO = re.compile(rb"\xf1\x59\x0e\xc9.{4}\xf3\x55\x43\xe0.{8}(.{8})(.{4})", re.DOTALL)
"""Each switch has its own time in an echo, and only the chip pads one."""

compared = Counter()
"""The packets that have gone into the model, for each profile."""


class Shadowed(Rig):
    def __init__(self, profile):
        build = Path(os.environ["TOFINO_BUILD"], profile)
        self.profile, self._p4info = profile, pipelines.read_p4info(build / tofino.P4INFO)
        super().__init__("bmv2")
        self.model = Harness(os.environ["TOFINO_HARNESS"], build)
        self.callback(self.model.close)
        self._sent_out, self._within, self._echoes = [], False, False
        packet_out = self.client.packet_out

        def noted(frame, **metadata):
            if MARKER not in bytes(frame):
                self._sent_out.append((PCIE_PORT, self._header(metadata) + bytes(frame)))
            packet_out(frame, **metadata)

        self.client.packet_out = noted

    def reset(self, pipeline):
        if not targets.is_ours(pipeline.p4info):
            pytest.skip("another program")
        super().reset(pipeline)
        self._sent_out.clear()
        self.model.clear_registers()

    def exchange(self, port, *frames, **keys):
        self._copy_entries()
        self._within = True
        try:
            found = super().exchange(port, *frames, **keys)
        finally:
            self._within = False
        self._compare([(port, bytes(frame)) for frame in frames], found)
        return found

    def settle(self):
        found = super().settle()
        if self._sent_out and not self._within:
            self._copy_entries()
            self._compare([], found)
        return found

    def _compare(self, sent, expected):
        sent, self._sent_out = [*self._sent_out, *sent], []
        sent = [(port, frame) for port, frame in sent if self._comparable(frame)]
        ours, theirs = Counter(), self._shown(expected)
        for port, frame in sent:
            ours += self._shown(
                _as_on_bmv2(self.model.send(port, frame.ljust(SHORTEST_FRAME, bytes(1))))
            )
            for _ in range(3 if self._echoes else 0):
                ours += self._shown(_as_on_bmv2(self.model.stragglers()))
        for _ in range(40):
            if theirs - ours:
                ours += self._shown(_as_on_bmv2(self.model.stragglers()))
        compared[self.profile] += len(sent)
        lines = [f"only the model: {each}" for each in ours - theirs]
        lines += [f"only BMv2:      {each}" for each in theirs - ours]
        assert not lines, "\n".join(["", *lines, *(f"in at {p}: {f.hex()}" for p, f in sent)])

    def _shown(self, found):
        shown = Counter()
        for port, items in found.items():
            for item in items:
                came_from, frame = ("", item) if type(item) is bytes else item
                if came_from == ORDER_PORT:
                    frame = frame[:4].ljust(SHORTEST_FRAME, bytes(1))  # The rest is a time.
                elif echo := _ECHO.search(frame):
                    frame = frame[: echo.start(1)] + echo[2]
                if self._comparable(frame):
                    shown[f"{port} {came_from} {frame.ljust(SHORTEST_FRAME, bytes(1)).hex()}"] += 1
        return shown

    def _comparable(self, frame):
        """docs/tofino.md says why these are not."""
        if frame[12:14] == b"\x81\x00" and self.profile != "beside":
            to_a_tag = frame[0] & 3 == 2 and int.from_bytes(frame[14:16]) & 0xFFF
            if to_a_tag or frame[16:18] == b"\x08\x06":
                return False
        is_ipv4 = frame[12:14] == b"\x08\x00" and frame[14:]
        return len(frame) >= max(14 + 4 * (frame[14] & 15) + 4 if is_ipv4 else 0, 42)

    def _header(self, metadata):
        headers = self._p4info.controller_packet_metadata
        value = bits = 0
        for field in next(h for h in headers if h.preamble.name == "packet_out").metadata:
            given = metadata.get(field.name, 0)
            value = value << field.bitwidth | (_on_chip(given) if "port" in field.name else given)
            bits += field.bitwidth
        return value.to_bytes(bits // 8)

    def _copy_entries(self):
        client = self.client
        ours = {short_name(table.preamble): table for table in self._p4info.tables}
        for table in client.p4info.tables:
            if table.is_const_table:
                continue
            name = short_name(table.preamble)
            query = p4r.TableEntry(table_id=table.preamble.id)
            if name in METERED:
                query.meter_config.SetInParent()
            entries = client.read(query)
            if entries and name not in ours:
                pytest.skip(f"the {self.profile} profile has no table {name}")
            if entries and len(entries) > ours[name].size:
                pytest.skip(f"the {self.profile} profile's {name} is too small")
            if any(entry.meter_config.pir for entry in entries):
                pytest.skip("the harness cannot set a meter")
            if entries and name == "control_queue":
                pytest.skip("the model has no queues")
            if name == "echo":
                self._echoes = bool(entries)
            if name in ours:
                self.model.hold(name, [self._entry(table, ours[name], each) for each in entries])
        groups = [each.multicast_group_entry for each in client.read(group(0))]
        sessions = [each.clone_session_entry for each in client.read(session(0))]
        self.model.replicate(
            {each.multicast_group_id: _ports(each) for each in groups},
            {each.session_id: (_on_chip(*_ports(each)), 0) for each in sessions}
            | {TICK_SESSION: (LOOP_PORT, TICK_BYTES)},
        )

    def _entry(self, table, on_chip, entry):
        matches = {match.field_id: match for match in entry.match}
        widths = {field.name: field.bitwidth for field in on_chip.match_fields}
        key, rank = [], entry.priority
        for field in table.match_fields:
            match, width = matches.get(field.id, p4r.FieldMatch()), widths[field.name]
            value, mask = match.exact.value, (1 << width) - 1
            if field.match_type == p4i.MatchField.LPM:
                value, rank = match.lpm.value, match.lpm.prefix_len
                mask ^= mask >> rank
            elif field.match_type == p4i.MatchField.TERNARY:
                value, mask = match.ternary.value, mask & int.from_bytes(match.ternary.mask)
            key.append((field.name, width, int.from_bytes(value), mask))
        call = entry.action.action
        action = next(a for a in self.client.p4info.actions if a.preamble.id == call.action_id)
        names = {param.id: param.name for param in action.params}
        given = {names[param.param_id]: int.from_bytes(param.value) for param in call.params}
        if given.get("vlan") and self.profile != "beside":
            pytest.skip(f"the {self.profile} profile has no VLANs")
        if "clone_session" in given:
            # The model's clock moves by nanoseconds. A short interval is over at each packet.
            short = given["nanoseconds"] < 10**7
            given = {"nanoseconds": 1 if short else 10**9, "clone_session": TICK_SESSION}
        arguments = tuple(given.items())
        usable = {ref.id for ref in on_chip.action_refs}
        named = {short_name(a.preamble): a for a in self._p4info.actions if a.preamble.id in usable}
        return Entry(rank, tuple(key), named[short_name(action.preamble)].preamble.name, arguments)


def _ports(entry):
    return [replica.egress_port or int.from_bytes(replica.port) for replica in entry.replicas]


def _on_chip(port):
    return {CPU_PORT: PCIE_PORT, ORDER_PORT: LOOP_PORT}.get(port, port)


def _as_on_bmv2(found):
    """A packet for the controller begins with the port that it came from."""
    packet_ins = [(int.from_bytes(each[:2]), each[2:]) for each in found.pop(PCIE_PORT, ())]
    return found | {CPU_PORT: [(CPU_PORT if p == PCIE_PORT else p, f) for p, f in packet_ins]}
