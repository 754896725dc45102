"""Drives the test harness of the chip's model, one script line after another.

It adds entries and has no command to remove one, so that is done by writing over its memory. Nor
has it commands for mirror sessions and multicast groups, so those go in as register writes.
"""

import json
import re
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from supercharger.pipelines import tofino

_ZEROS = "0" * 32
_NO_MATCH = "5a5a5a5a5a5 & fffffffffff"
_HEX_ROW = re.compile(r"[0-9a-f]{4} ((?: {1,2}[0-9a-f]{2}){1,16})")
_MIRROR_SESSIONS, _MIRROR_CONTROL, _PIPE_VECTORS = 0x27A_0000, 0x27A_8000, 0x27F_0000
_INNER_PORTS = {0x273_D018: 0xF << 16 | 0b10, 0x273_D01C: 0xF << 16 | 0b01, 0x273_D020: 0xF}
"""Has each pipe's port 64 send, and its port 68 recirculate."""
_NODES, _GROUPS = 0x610_0000_0000 >> 4, 0x610_0100_0000 >> 4


class Entry(NamedTuple):
    rank: int
    """Of two entries in TCAM, the higher wins."""
    key: tuple[tuple[str, int, int, int], ...]
    """Each field's name, width, value and mask."""
    action: str
    arguments: tuple[tuple[str, int], ...]


class Harness:
    """A chip with two pipes. Entries are removed from pipe 0 alone, so use the ports below 64."""

    def __init__(self, program, build):
        context = json.loads((build / tofino.CONTEXT).read_bytes())
        self._all = context["tables"]
        self.tables = {t["name"].rpartition(".")[2]: t for t in self._all}
        for table in context["tables"]:
            if table["table_type"] == "match":
                _mark_keys(table, {field["name"] for field in table.get("match_key_fields", ())})
            for stage in table["stage_tables"] if table["table_type"] == "action" else ():
                _narrow_action_data(stage)
        self._held, self._rows, self._replication = {}, {}, None
        self._folder = tempfile.TemporaryDirectory()
        # It hands `$(...)` in a script to a shell, so no user's path goes into one.
        Path(self._folder.name, "build").symlink_to(build.resolve())
        Path(self._folder.name, "context.json").write_text(json.dumps(context))
        self._process = subprocess.Popen(
            [program, "-l01", f"build/{tofino.BINARY}", "-l01", "context.json", "-"],
            cwd=self._folder.name,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self.run()

    def close(self):
        self._process.kill()
        self._process.communicate()
        self._folder.cleanup()

    def run(self, *commands, last=""):
        """What it printed. An unknown command marks the end, and brings `last` back expanded."""
        lines = []
        for start in range(0, len(commands) or 1, 100):
            self._process.stdin.write("\n".join([*commands[start : start + 100], f"end={last}\n"]))
            self._process.stdin.flush()
            while "end=" not in (line := self._process.stdout.readline()):
                assert line, f"the harness has ended: {lines[-5:]}"
                lines.append(line.rstrip())
        faults = [each for each in lines if re.search(r"^<stdin>:\d+: |ERROR", each)]
        assert not faults, (faults[:3], commands[:3])
        return [*lines, line.partition("end=")[2].strip()]

    def hold(self, table, entries):
        """Make these the table's entries."""
        entries = sorted(entries)
        if entries == self._held.get(table, []):
            return
        stage = self.tables[table]["match_attributes"]["stage_tables"][-1]
        in_tcam = stage["stage_table_type"] == "ternary_match"
        raw, blank = ("write_raw_tcam", _NO_MATCH) if in_tcam else ("write_raw_sram", _ZEROS)
        units = set(
            _units(stage["ways"] if "ways" in stage else stage["memory_resource_allocation"])
        )
        rows = self._rows.get(table, ())
        self.run(*(f"{raw} {stage['stage_number']}:{u}:{r} {blank}" for u in units for r in rows))
        self._held[table], self._rows[table] = None, set()
        for place, entry in enumerate(entries):
            key = " ".join(f"key_{name}:{_pattern(*field)}" for name, *field in entry.key)
            halves = [(name, value % 2**64) for name, value in entry.arguments]
            halves += [(f"{name}_high", v >> 64) for name, v in entry.arguments if v >> 64]
            arguments = ", ".join(f"{name}:{value:#x}" for name, value in halves)
            name, address = self.tables[table]["name"], place if in_tcam else ""
            added = f"add {name} {address} {key} {entry.action}({arguments}) = AT"
            at = self.run(added, last="$AT")[-1].rpartition(".")[2]
            self._rows[table].add(int(at) % (512 if in_tcam else 1024))
        self._held[table] = entries

    def replicate(self, groups, sessions):
        """Each group's ports; each session's port, and the bytes that it keeps or 0 for all."""
        if (groups, sessions) == self._replication:
            return
        self._replication = groups, sessions
        image = [_register(_MIRROR_CONTROL, 0b11), _register(_PIPE_VECTORS, 0x1111_1111)]
        image += [_register(*each) for each in _INNER_PORTS.items()]
        for number in range(1, 8):
            port, length = sessions.get(number, (0, 0))
            enabled = 0b11 if number in sessions else 0
            image.append(_register(_MIRROR_SESSIONS + 32 * number, port << 4 | 1 << 3))
            control = (length or 0x3FFF) << 16 | 63 << 8 | enabled
            image.append(_register(_MIRROR_SESSIONS + 32 * number + 20, control))
        for number in range(1, 4):
            # Two nodes for a group: one with the replication id 1, which leads to one with ports.
            ports = sum(1 << port for port in groups.get(number, ()))
            image.append(_memory(_NODES + 2 * number, 1 << 48 | (4 * number + 2) << 24 | 1))
            image.append(_memory(_NODES + 2 * number + 1, ports << 8 | 1 << 7 | 9))
        image.append(_memory(_GROUPS, sum(4 * number << 20 * number for number in range(1, 4))))
        Path(self._folder.name, "replication.bin").write_bytes(b"".join(image))
        self.run("load replication.bin")

    def send(self, port, frame):
        """What comes out, as {port: [frame, ...]}."""
        return self._output(f"packet {port} {frame.hex()}", "wait")

    def stragglers(self):
        """The harness does not wait for a packet that is being recirculated."""
        return self._output("sleep 0.05", "wait")

    def _output(self, *commands):
        found, frames = {}, []
        for line in self.run(*commands):
            if heading := re.search(r"packet output on port (\d+)", line):
                frames = found.setdefault(int(heading[1]), [])
                frames.append(b"")
            elif row := _HEX_ROW.match(line[:55]):
                frames[-1] += bytes.fromhex(row[1])
        return found

    def clear_registers(self):
        """Those of the first few next hops, which is all that a test uses."""
        for table in self._all:
            for stage in table["stage_tables"] if table["table_type"] == "stateful" else ():
                units, at = set(_units(stage["memory_resource_allocation"])), stage["stage_number"]
                self.run(
                    *(f"write_raw_sram {at}:{u}:{r} {_ZEROS}" for u in units for r in range(4))
                )


def _mark_keys(node, keys):
    """The harness cannot tell a key from an action's parameter of the same name."""
    if isinstance(node, dict):
        for label in ("field_name", "name") if "match_type" in node else ("field_name",):
            if node.get(label) in keys:
                node[label] = f"key_{node[label]}"
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        _mark_keys(child, keys)


def _narrow_action_data(stage):
    """The harness takes parameters of 64 bits, and numbers a wide table's memories its own way."""
    for pack in stage["pack_format"]:
        for field in (field for entry in pack["entries"] for field in entry["fields"]):
            if field["source"] == "spec" and field["start_bit"] >= 64:
                field["field_name"] += "_high"
                field["start_bit"] -= 64
    memories = (stage["memory_resource_allocation"] or {}).get("memory_units_and_vpns", ())
    for place, memory in enumerate(sorted(memories, key=lambda memory: memory["vpns"])):
        if len(memory["memory_units"]) > 1:
            memory["vpns"] = [place * len(memory["memory_units"])]


def _units(node):
    if isinstance(node, dict):
        spare = node.get("spare_bank_memory_unit", [])
        yield from (*node.get("memory_units", ()), *(spare if type(spare) is list else [spare]))
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _units(child)


def _pattern(width, value, mask):
    if mask == (1 << width) - 1:
        return f"{value:#0{2 + (width + 3) // 4}x}"
    bits = (str(value >> bit & 1) if mask >> bit & 1 else "*" for bit in reversed(range(width)))
    return "0b" + "".join(bits)


def _register(address, value):
    return struct.pack("<3xcII", b"R", address, value)


def _memory(address, value):
    return struct.pack("<3xcQII", b"d", address, 128, 1) + value.to_bytes(16, "little")
