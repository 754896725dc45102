"""What lessons 6 to 8 share: FRR, the real controller and real flows, on a student's program.

Their solution is p4src/ itself, so it runs as it is shipped and needs no compiler.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from supercharger import pipelines
from supercharger.errors import InputError
from supercharger.model.addresses import format_address
from supercharger.pipelines import Pipeline
from supercharger.pipelines.interface import differences, interface, short_name
from supercharger_lab.addresses import ROUTER
from supercharger_lab.infra import output
from supercharger_lab.infra.network import run
from supercharger_lab.infra.redundancy import SWITCH, Redundancy
from supercharger_lab.lab import Lab
from supercharger_lab.lessons import entries, grafts, p4, prompt, tables
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.prompt.commands import commands_for
from supercharger_lab.settings import Settings, Side

TAG_A, TAG_B = 0x5EC0_0000_0001, 0x5EC0_0000_0002
_ENTRIES = f"""
port_role     port=1 -> router_port router=1
port_role     port=2 -> router_port router=2
next_hop      next_hop=1 -> send_to mac=00:00:5e:00:53:03 port=3
next_hop      next_hop=2 -> send_to mac=00:00:5e:00:53:04 port=4
backup_group  group=11 -> use_next_hop next_hop=1
backup_group  group=12 -> use_next_hop next_hop=2
tag           router=1 tag={TAG_A} -> admit group=11
tag           router=1 tag={TAG_B} -> admit group=12
"""
_FITS = "the program has the tables and actions that the controller writes"


def _program(work: Work, pieces: Sequence[p4.Piece]) -> tuple[Pipeline, Finding]:
    shipped = pipelines.load()
    program = shipped if work.solution else p4.compiled(pieces)
    faults = differences(interface(shipped.p4info), program.p4info)
    own = {short_name(table.preamble): table for table in program.p4info.tables}
    for table in shipped.p4info.tables:
        if found := own.get(name := short_name(table.preamble)):
            if found.size < table.size:
                faults.append(f"table {name} has the size {found.size}, not {table.size}")
            if table.direct_resource_ids and not found.direct_resource_ids:
                faults.append(f"table {name} has no `counters`")
    return program, Finding(_FITS, faults)


def bench_for(program: Pipeline) -> Bench:
    """TAG_A leads to peer_a and TAG_B to peer_b. Port 2 has a second router, with no tags."""
    bench = Bench(program)
    bench.insert(entries.parse(_ENTRIES))
    return bench


def check(
    work: Work, pieces: Sequence[p4.Piece], examine: Callable[[Bench], list[Finding]]
) -> list[Finding]:
    program, fits = _program(work, pieces)
    return [fits, *examine(bench_for(program))] if fits.passed else [fits]


def expect(claim: str, found: object, wanted: object) -> Finding:
    return Finding(claim, [] if found == wanted else [f"{found}, instead of {wanted}"])


def _save(program: Pipeline, folder: Path) -> None:
    output.file(folder / "bmv2.json").write_bytes(program.device_config)
    output.file(folder / "bmv2.p4info.txtpb").write_text(str(program.p4info))


def start(work: Work, settings: Settings, pieces: Sequence[p4.Piece]) -> None:
    """The network comes up on the shipped program, so that there is something to compare with."""
    folder, table = output.folder(settings.output / "pipeline"), tables.for_p4()
    _save(pipelines.load(), folder)
    settings = replace(settings, speaker="builtin", hold_down_s=1, probe_interval_ms=20)
    shape = Redundancy(program=grafts.program("pipeline", folder))
    lab = Lab(Side.SUPERCHARGED, table, settings, shape)
    (controller,) = lab.controllers
    lab.load()
    lab.wait_for_echoes()
    parts, commands, flow = commands_for(lab, table, None)

    def load() -> None:
        """Compile your P4, and start the switch and the controller afresh with it."""
        program, fits = _program(work, pieces)
        if not fits.passed:
            raise InputError(f"{fits}\nThe switch keeps the program that it has.")
        _save(program, folder)
        for part in controller.name, SWITCH:
            if part not in parts.failed:
                parts.fail(part)
        for part in [*sorted(parts.failed - {controller.name}), controller.name]:
            parts.restore(part)
        lab.wait_for_sessions()
        lab.wait_for_work("the switch", controller.switches_are_well)
        lab.wait_for_work("the tables", controller.is_loaded)
        lab.converge(lab.next_hops_for(table.preferred.routes, table.backup.routes))
        lab.wait_for_echoes()
        run(lab.network.node(ROUTER), f"ip neighbour flush dev {ROUTER.interface}")
        parts.measure_from("`load`")
        print(f"The switch runs {'the solution' if work.solution else 'your program'}.")

    address = format_address(flow.address)
    print(f"\nThe switch runs Supercharger's own program. One flow goes to {address}.")
    prompt.stay_up(work, lab.network, load, *commands, words=parts.names)
