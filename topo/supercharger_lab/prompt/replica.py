"""A copy of a running switch, of either kind, in which a frame is followed step by step.

The program and its entries are read by P4Runtime, so the trace is of whatever runs there.
`python -m supercharger_lab.prompt.replica GRPC PORT FRAME [REGISTER[CELL]=VALUE...]`
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import grpc
from finsy.proto import p4r, p4r_grpc

from supercharger.core.dataplane.entries import DropReason
from supercharger.errors import InputError, RunError, exiting_on_error
from supercharger.model.addresses import format_address, format_mac, unpack_address
from supercharger_lab.addresses import STATIONS
from supercharger_lab.infra.switches import CPU_PORT, DEVICE_ID, check_loopback
from supercharger_lab.softswitch.device import Device
from supercharger_lab.softswitch.status import Refusal
from supercharger_lab.softswitch.tracing import (
    Access,
    Clone,
    Lookup,
    ParserError,
    State,
    TracedProgram,
)

_PATIENCE_S = 60
_PORTS = {station.port: station.name for station in STATIONS} | {CPU_PORT: "CPU"}
_NO_ADDRESSES = {"nanoseconds", "kind"}
_REGISTERS = (
    "Neither switch lets P4Runtime read a register, so its real value may send the packet another\n"
    "way. To try a value, add it to the command: {}[{}]=255"
)


class Replica:
    def __init__(self, config: p4r.ForwardingPipelineConfig, held: Iterable[p4r.Entity]) -> None:
        self._sent: list[tuple[int, bytes]] = []
        device = Device(config, lambda *sent: self._sent.append(sent), TracedProgram)
        self._program = cast(TracedProgram, device.program)
        for entity in held:
            is_default = entity.table_entry.is_default_action
            device.write(p4r.Update.MODIFY if is_default else p4r.Update.INSERT, entity)
        # p4c makes tables of plain statements too, and leaves those out of the P4Info.
        self._keys = {
            table.preamble.name: {key.name: key.bitwidth for key in table.match_fields}
            for table in config.p4info.tables
        }
        self._parameters = {
            action.preamble.name: {each.name: each.bitwidth for each in action.params}
            for action in config.p4info.actions
        }

    def assume(self, setting: str) -> None:
        """Give a register's cell a value: `all_levels[1]=255`."""
        registers = {_short(name): cells for name, cells in self._program.registers.items()}
        found = re.fullmatch(r"(\w+)\[(\d+)\]=(\d+)", setting, re.ASCII)
        if not found or int(found[2]) >= len(registers.get(found[1], ())):
            known = ", ".join(f"{name}[0..{len(cells) - 1}]" for name, cells in registers.items())
            raise InputError(f"{setting!r} is not REGISTER[CELL]=VALUE. There are: {known}.")
        registers[found[1]][int(found[2])] = int(found[3])

    def trace(self, port: int, frame: bytes) -> str:
        steps = self._program.steps
        steps.clear()
        self._sent.clear()
        for counters in self._program.counters.values():
            counters.cells.clear()
        self._program.receive(port, frame)
        states = " > ".join(step.name for step in steps if isinstance(step, State))
        end = next((step.name for step in steps if isinstance(step, ParserError)), "accept")
        lines = [f"in        {_frame(port, frame)}", f"parser    {states} > {end}"]
        for step in steps:
            if isinstance(step, Lookup) and step.table in self._keys:
                lines.append(self._lookup(step))
            elif isinstance(step, Access):
                cell = f"{_short(step.register)}[{step.cell}]"
                how = "is set to" if step.written else "is taken to be"
                lines.append(f"register  {cell} {how} {step.value}")
            elif isinstance(step, Clone) and step.ports:
                ports = ", ".join(map(_port, step.ports))
                lines.append(f"copy      to {ports}, by clone session {step.session}")
        lines += [f"out       {_frame(*sent)}" for sent in self._sent] or [self._drop()]
        if read := next((step for step in steps if isinstance(step, Access)), None):
            lines += ["", _REGISTERS.format(_short(read.register), read.cell)]
        return "\n".join(lines)

    def _lookup(self, step: Lookup) -> str:
        key = _values(self._keys[step.table], step.key.values())
        parameters = _values(self._parameters.get(step.action, {}), step.parameters)
        result = f"{'hit' if step.hit else 'miss':<10}{_short(step.table):<17}{key}"
        return f"{result} -> {_short(step.action)} {parameters}".rstrip()

    def _drop(self) -> str:
        counted = (c.cells for name, c in self._program.counters.items() if _short(name) == "drops")
        names = {reason.value: reason.name.lower() for reason in DropReason}
        reasons = [names.get(cell, f"reason {cell}") for cells in counted for cell in cells]
        return f"dropped   {', '.join(reasons) or 'it is sent to no port'}"


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _port(port: int) -> str:
    return f"port {port} ({_PORTS[port]})" if port in _PORTS else f"port {port}"


def _frame(port: int, frame: bytes) -> str:
    text = f"{_port(port)}: {frame[6:12].hex(':')} > {frame[:6].hex(':')}"
    if frame[12:14] != b"\x08\x06" or len(frame) < 42:
        return text
    sender, target = (format_address(unpack_address(frame[at : at + 4])) for at in (28, 38))
    if frame[21] == 1:
        return f"{text}, who has {target}? Tell {sender}"
    return f"{text}, {sender} is at {frame[22:28].hex(':')}"


def _values(widths: Mapping[str, int], values: Iterable[int]) -> str:
    def written(name: str, value: int, width: int) -> str:
        if width in (32, 128) and value >> 24 and name not in _NO_ADDRESSES:
            return format_address(unpack_address(value.to_bytes(width // 8)))
        return format_mac(value) if width == 48 else hex(value) if value >> 32 else str(value)

    pairs = zip(widths.items(), values, strict=False)
    return " ".join(f"{name}={written(name, value, width)}" for (name, width), value in pairs)


def read(address: str) -> Replica:
    """Reading needs no election, so the controller is not disturbed."""
    check_loopback(address)
    options = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(address, options) as channel:
        stub: Any = p4r_grpc.P4RuntimeStub(channel)
        try:
            request = p4r.GetForwardingPipelineConfigRequest(device_id=DEVICE_ID)
            config = stub.GetForwardingPipelineConfig(request, timeout=_PATIENCE_S).config
            if not config.p4_device_config:
                raise RunError("The switch has no program yet.")
            wanted = p4r.ReadRequest(device_id=DEVICE_ID, entities=_queries(config))
            answers = stub.Read(wanted, timeout=_PATIENCE_S)
            return Replica(config, (entity for each in answers for entity in each.entities))
        except grpc.RpcError as error:
            raise RunError(f"The switch cannot be read: {error.details()}") from None
        except Refusal as error:
            raise RunError(f"The trace cannot follow this program: {error}") from None


def _queries(config: p4r.ForwardingPipelineConfig) -> Iterator[p4r.Entity]:
    for table in config.p4info.tables:
        if not table.is_const_table:
            yield p4r.Entity(table_entry=p4r.TableEntry(table_id=table.preamble.id))
        if not table.const_default_action_id:
            default = p4r.TableEntry(table_id=table.preamble.id, is_default_action=True)
            yield p4r.Entity(table_entry=default)
    for copies in (
        p4r.PacketReplicationEngineEntry(multicast_group_entry=p4r.MulticastGroupEntry()),
        p4r.PacketReplicationEngineEntry(clone_session_entry=p4r.CloneSessionEntry()),
    ):
        yield p4r.Entity(packet_replication_engine_entry=copies)


def main(address: str, port: str, frame: str, *settings: str) -> None:
    with exiting_on_error():
        replica = read(address)
        for setting in settings:
            replica.assume(setting)
        print(replica.trace(int(port), bytes.fromhex(frame)))


if __name__ == "__main__":
    main(*sys.argv[1:])
