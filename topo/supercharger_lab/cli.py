"""`supercharger-lab`: real packets through a real router, in namespaces of their own."""

import enum
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from supercharger.bgp import recordings
from supercharger.errors import InputError, RunError
from supercharger_lab import far_links, generated, machine, progress, report, switches, tables
from supercharger_lab.addresses import GRPC
from supercharger_lab.cache import destinations
from supercharger_lab.output import file as new_file
from supercharger_lab.output import folder
from supercharger_lab.results import Result
from supercharger_lab.settings import Bfd, Settings, Side
from supercharger_lab.shape import Shape
from supercharger_lab.tables import Table

DEFAULT_PREFIXES = 300_000
REMOTE_PREFIXES = 200_000
SMALLER_PREFIXES = 100_000
PREFIXES_PER_FIB_ENTRY = 20
PROMPT_PREFIXES = 5_000
MAX_PROBES_A_SECOND = 20_000

app = typer.Typer(
    help="Real packets through a real router, alone and supercharged. Needs Linux and root.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
scenarios = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(scenarios, name="run", help="Run a scenario and measure it.")


class Switch(enum.Enum):
    BMV2 = "bmv2"
    EMBEDDED = "embedded"


SwitchOption = Annotated[
    Switch | None, typer.Option(help="By default BMv2 if simple_switch_grpc is on PATH.")
]
TableOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Play the two largest peers of this MRT or bgpdump file."),
]
PrefixesOption = Annotated[
    int | None,
    typer.Option(min=1, max=generated.MAX_PREFIXES, help="Play a generated table of this size."),
]
SeedOption = Annotated[int, typer.Option(help="The generated table's seed.")]
# These are the ranges that FRR accepts.
BfdIntervalOption = Annotated[int, typer.Option(min=10, max=10_000, help="On every link.")]
BfdMultiplierOption = Annotated[int, typer.Option(min=2, max=255, help="On every link.")]
FlowsOption = Annotated[int, typer.Option(min=1, max=1_000, help="Addresses to probe.")]
ProbeIntervalOption = Annotated[
    int, typer.Option(min=1, max=1_000, help="Between the packets of one flow.")
]
OutputOption = Annotated[
    Path, typer.Option(metavar="FOLDER", help="For the plot, the JSON, the logs and the configs.")
]
OnlyOption = Annotated[Side | None, typer.Option(help="Run one side instead of both.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


@scenarios.command()
def failover(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    during_load: Annotated[
        bool, typer.Option("--during-load", help="Cut while the other peer's table is loading.")
    ] = False,
    only: OnlyOption = None,
    output: OutputOption = Path("results/failover"),
    as_json: JsonOption = False,
) -> None:
    """Cut the preferred peer's link, and measure each flow's outage."""
    settings = Settings(
        _switch_kind(switch),
        output.absolute(),
        Bfd(bfd_interval_ms, bfd_multiplier),
        flows,
        probe_interval_ms,
        (only,) if only else tuple(Side),
    )
    routes = _prepare(settings, table, prefixes, DEFAULT_PREFIXES, seed)
    # Mininet is imported only once it is known to be there.
    from supercharger_lab.scenarios import failover

    _finish(failover.run(routes, settings, during_load=during_load), as_json)


@scenarios.command()
def remote_failure(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    link: Annotated[
        str | None, typer.Option(metavar="AS-AS", help="By default the preferred peer's biggest.")
    ] = None,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Withdrawals a second. By default, no limit.")
    ] = None,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    only: OnlyOption = None,
    output: OutputOption = Path("results/remote-failure"),
    as_json: JsonOption = False,
) -> None:
    """Fail an AS link behind the preferred peer, and measure each flow's outage."""
    bfd, sides = Bfd(bfd_interval_ms, bfd_multiplier), (only,) if only else tuple(Side)
    settings = Settings(
        _switch_kind(switch), output.absolute(), bfd, flows, probe_interval_ms, sides
    )
    ends = None if link is None else far_links.parse(link)
    routes = _prepare(settings, table, prefixes, REMOTE_PREFIXES, seed)
    if table is None and ends in (None, far_links.TRUNK):
        routes, ends = far_links.behind_trunk(routes), far_links.TRUNK
    failing = far_links.choose(routes, ends, seed)
    from supercharger_lab.scenarios import remote_failure

    _finish(remote_failure.run(routes, settings, failing, rate), as_json)


@scenarios.command()
def exchange(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Withdrawals a second. By default, no limit.")
    ] = None,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    only: OnlyOption = None,
    output: OutputOption = Path("results/exchange"),
    as_json: JsonOption = False,
) -> None:
    """Show three participants' policies at work, and then fail an AS link behind one."""
    bfd, sides = Bfd(bfd_interval_ms, bfd_multiplier), (only,) if only else tuple(Side)
    settings = Settings(
        _switch_kind(switch), output.absolute(), bfd, flows, probe_interval_ms, sides
    )
    routes = _prepare(settings, table, prefixes, REMOTE_PREFIXES, seed)
    if table is None:
        routes = far_links.behind_trunk(routes)
    failing = far_links.choose(routes, None if table else far_links.TRUNK, seed)
    from supercharger_lab.scenarios import exchange

    _finish(exchange.run(routes, settings, failing, rate), as_json)


@scenarios.command()
def reactive(
    switch: SwitchOption = None,
    topology: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="GraphML or GML. By default a line of three switches."),
    ] = None,
    output: Annotated[
        Path, typer.Option(metavar="FOLDER", help="For the JSON, the messages and the logs.")
    ] = Path("results/reactive"),
    as_json: JsonOption = False,
) -> None:
    """Open a flow under a reactive controller, and count the control messages."""
    from supercharger_lab.reactive import command

    command.reactive(topology, _switch_kind(switch), output.absolute(), as_json)


@scenarios.command()
def cache(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    fib_size: Annotated[
        int | None, typer.Option(min=1, help="By default a twentieth of the table.")
    ] = None,
    miss_switch: Annotated[
        bool, typer.Option("--miss-switch", help="Resolve misses in a second switch.")
    ] = False,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Of the cache, per hot set.")] = 5,
    packets_a_second: Annotated[
        int, typer.Option(min=100, max=10_000, help="Of the skewed traffic.")
    ] = 2_000,
    during_round: Annotated[
        bool, typer.Option("--during-round", help="Fail the peer while the cache is changing.")
    ] = False,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    only: OnlyOption = None,
    output: OutputOption = Path("results/cache"),
    as_json: JsonOption = False,
) -> None:
    """Send skewed traffic through a router with a small FIB, and then fail a peer."""
    bfd, sides = Bfd(bfd_interval_ms, bfd_multiplier), (only,) if only else tuple(Side)
    settings = Settings(
        _switch_kind(switch), output.absolute(), bfd, flows, probe_interval_ms, sides
    )
    routes = _prepare(settings, table, prefixes, SMALLER_PREFIXES, seed, "softflowd")
    if table is None:
        routes = destinations.with_two_exits(routes, seed)
    fib_size = fib_size or max(1, len(routes.prefixes()) // PREFIXES_PER_FIB_ENTRY)
    from supercharger_lab.cache import plot
    from supercharger_lab.scenarios import cache

    options = cache.Options(fib_size, miss_switch, rounds, packets_a_second, during_round, seed)
    result = cache.run(routes, settings, options)
    if result.details:
        plot.misses(result, new_file(settings.output / "misses.png"))
    _finish(result, as_json)


@scenarios.command()
def controller_failure(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    restart: Annotated[
        bool, typer.Option("--restart", help="Have no standby, and start the controller again.")
    ] = False,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    output: OutputOption = Path("results/controller-failure"),
    as_json: JsonOption = False,
) -> None:
    """Kill the controller, wait for its standby to take over, and then fail a peer."""
    bfd = Bfd(bfd_interval_ms, bfd_multiplier)
    settings = Settings(_switch_kind(switch), output.absolute(), bfd, flows, probe_interval_ms)
    routes = _prepare(settings, table, prefixes, SMALLER_PREFIXES, seed)
    from supercharger_lab.scenarios import controller_failure

    _finish(controller_failure.run(routes, settings, restart=restart), as_json)


@scenarios.command()
def switch_failure(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    one_link: Annotated[
        bool, typer.Option("--one-link", help="Only cut the preferred peer's link to it.")
    ] = False,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    flows: FlowsOption = Settings.flows,
    probe_interval_ms: ProbeIntervalOption = Settings.probe_interval_ms,
    output: OutputOption = Path("results/switch-failure"),
    as_json: JsonOption = False,
) -> None:
    """Kill one of two switches, and measure each flow's outage."""
    bfd = Bfd(bfd_interval_ms, bfd_multiplier)
    settings = Settings(_switch_kind(switch), output.absolute(), bfd, flows, probe_interval_ms)
    routes = _prepare(settings, table, prefixes, SMALLER_PREFIXES, seed)
    from supercharger_lab.scenarios import switch_failure

    _finish(switch_failure.run(routes, settings, one_link=one_link), as_json)


@app.command()
def up(
    switch: SwitchOption = None,
    table: TableOption = None,
    prefixes: PrefixesOption = None,
    seed: SeedOption = 0,
    bfd_interval_ms: BfdIntervalOption = Bfd.interval_ms,
    bfd_multiplier: BfdMultiplierOption = Bfd.multiplier,
    standby: Annotated[bool, typer.Option("--standby", help="Add a standby controller.")] = False,
    two_switches: Annotated[
        bool, typer.Option("--two-switches", help="Attach every host to two switches.")
    ] = False,
    output: OutputOption = Path("results/lab"),
) -> None:
    """Keep the supercharged lab up at a Mininet prompt."""
    bfd = Bfd(bfd_interval_ms, bfd_multiplier)
    settings = Settings(_switch_kind(switch), output.absolute(), bfd)
    routes = _prepare(settings, table, prefixes, PROMPT_PREFIXES, seed)
    link = None
    if table is None:
        routes, link = far_links.behind_trunk(routes), far_links.TRUNK
    from supercharger_lab import isolation, prompt

    shape = Shape(standby=standby, two_switches=two_switches)
    isolation.run(partial(prompt.stay_up, routes, settings, shape, link), interactive=True)


def _switch_kind(switch: Switch | None) -> switches.SwitchKind:
    return switch.value if switch else switches.default_kind()


def _prepare(
    settings: Settings,
    file: Path | None,
    prefixes: int | None,
    default: int,
    seed: int,
    *tools: str,
) -> Table:
    """Check the input and the machine, and get root and the table."""
    if (rate := settings.flows * 1000 // settings.probe_interval_ms) > MAX_PROBES_A_SECOND:
        raise InputError(
            f"--flows and --probe-interval-ms make {rate:,} probes a second. A software switch "
            f"starts to lose them above {MAX_PROBES_A_SECOND:,}."
        )
    if file is not None:
        if prefixes is not None:
            raise InputError("Give --table or --prefixes, and not both.")
        if not file.exists():
            raise InputError(f"{file}: no such file.")
        # What is no table at all is refused before a password is asked for. A pipe reads once.
        if not file.is_fifo():
            next(iter(recordings.read(file, lambda _: None)), None)
    folder(settings.output)
    machine.check(*tools)
    # This refuses a switch that is not installed.
    switches.command(settings.switch, {}, GRPC)
    machine.become_root(["-m", "supercharger_lab", *sys.argv[1:]])
    if file is None:
        progress.say(f"generating {prefixes or default:,} prefixes")
        table = generated.generate(prefixes or default, seed)
    else:
        progress.say(f"reading {file}")
        table = tables.read(file, progress.warn)
    return table


def _finish(result: Result, as_json: bool) -> None:
    report.publish(result, as_json=as_json)
    for side, measured in result.sides.items():
        if measured.unrecovered:
            raise RunError(f"{side}: {measured.unrecovered} of the flows never recovered.")
        if measured.converged_s is None:
            raise RunError(f"{side}: the router never converged.")
    if result.faults:
        raise RunError(" ".join(result.faults))


def main() -> None:
    try:
        app(prog_name="supercharger-lab")
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
