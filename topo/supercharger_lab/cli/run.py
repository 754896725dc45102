"""`supercharger-lab run`: a command for each scenario.

Each imports its scenario late: once Mininet is known to be there, and the input to be good.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from supercharger.core.routing.as_links import Link
from supercharger.errors import InputError, RunError
from supercharger_lab import progress
from supercharger_lab.cache import destinations
from supercharger_lab.cli import prepare
from supercharger_lab.cli.beside import ComparingEitherWay, ProbingEitherWay
from supercharger_lab.cli.options import ECHO, Basic, Comparing, LinkState, Probing, shared
from supercharger_lab.inputs import far_links
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.inputs.tables import Table
from supercharger_lab.measure.results import Result

_PREFIXES_PER_FIB_ENTRY = 20
_SWITCHES_IN_LINE = 3

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Rate = Annotated[
    int | None, typer.Option(min=1, help="Withdrawals a second. By default, no limit.")
]

scenarios = typer.Typer(no_args_is_help=True, rich_markup_mode=None)


@scenarios.command()
@shared("failover")
def failover(
    options: ComparingEitherWay,
    during_load: Annotated[
        bool, typer.Option("--during-load", help="Cut while the other peer's table is loading.")
    ] = False,
    link_state: LinkState = False,
    without_controller: Annotated[
        bool, typer.Option("--without-controller", help="Kill every controller before the cut.")
    ] = False,
    also_echo: Annotated[
        bool, typer.Option("--also-echo", help="Add a third run, supercharged with echoes.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Cut the preferred peer's link, and measure each flow's outage."""
    if also_echo and options.echo:
        raise InputError("--also-echo compares a run with echoes and one without. Drop --echo.")
    if without_controller and during_load:
        raise InputError("--during-load needs the controller that --without-controller kills.")
    table = prepare.table(options, 300_000)
    from supercharger_lab.scenarios.failover import run

    settings = replace(options.settings(), link_state=link_state)
    settings = replace(settings, without_controller=without_controller)
    third = ECHO if also_echo else None
    _finish(run(table, settings, during_load=during_load, third=third), as_json)


@scenarios.command()
@shared("remote-failure")
def remote_failure(
    options: ComparingEitherWay,
    link: Annotated[
        str | None, typer.Option(metavar="AS-AS", help="By default the preferred peer's biggest.")
    ] = None,
    rate: Rate = None,
    as_json: AsJson = False,
) -> None:
    """Fail an AS link behind the preferred peer, and measure each flow's outage."""
    table, failing = _with_far_link(options, None if link is None else far_links.parse(link))
    from supercharger_lab.scenarios.remote_failure import run

    _finish(run(table, options.settings(), failing, rate), as_json)


@scenarios.command()
@shared("exchange")
def exchange(options: Comparing, rate: Rate = None, as_json: AsJson = False) -> None:
    """Show three participants' policies at work, and then fail an AS link behind one."""
    table, failing = _with_far_link(options, None)
    from supercharger_lab.scenarios.exchange import run

    _finish(run(table, options.settings(), failing, rate), as_json)


@scenarios.command()
@shared("reactive")
def reactive(
    options: Basic,
    topology: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="GraphML or GML. By default a line of three switches."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Open a flow under a reactive controller, and count the control messages."""
    from supercharger.planning.topology import line, read
    from supercharger_lab.reactive import capacity

    # sudo starts this command again, and a pipe reads only once.
    if topology and topology.is_fifo():
        prepare.become_root()
    network = read(topology, progress.warn) if topology else line(_SWITCHES_IN_LINE)
    kind, folder = options.switch_kind, options.output.absolute()
    capacity.check_ports(network, topology)
    prepare.check(options)
    capacity.check_memory(len(network.labels), kind, Path("/proc/meminfo").read_text())
    prepare.become_root()
    from supercharger_lab.reports.reactive import publish
    from supercharger_lab.scenarios.reactive import run

    result = run(network, kind, folder)
    publish(result, folder, as_json=as_json)
    if problems := result.problems():
        raise RunError("\n  ".join(["The counts are outside the model:", *problems]))


@scenarios.command()
@shared("cache")
def cache(
    options: Comparing,
    fib_size: Annotated[
        int | None,
        typer.Option(min=1, help="For each family. By default a twentieth of the table."),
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
    as_json: AsJson = False,
) -> None:
    """Send skewed traffic through a router with a small FIB, and then fail a peer."""
    table = prepare.table(options, 100_000, "softflowd")
    if options.table is None:
        table = destinations.with_two_exits(table, options.seed)
    fib_size = fib_size or max(1, len(table.prefixes()) // _PREFIXES_PER_FIB_ENTRY)
    from supercharger_lab.scenarios.cache import Options, run

    own = Options(fib_size, miss_switch, rounds, packets_a_second, during_round, options.seed)
    _finish(run(table, options.settings(), own), as_json)


@scenarios.command()
@shared("controller-failure")
def controller_failure(
    options: ProbingEitherWay,
    restart: Annotated[
        bool, typer.Option("--restart", help="Have no standby, and start the controller again.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Kill the controller, wait for its standby to take over, and then fail a peer."""
    table = prepare.table(options, 100_000)
    from supercharger_lab.scenarios.controller_failure import run

    _finish(run(table, options.settings(), restart=restart), as_json)


@scenarios.command()
@shared("switch-failure")
def switch_failure(
    options: Probing,
    one_link: Annotated[
        bool, typer.Option("--one-link", help="Only cut the preferred peer's link to it.")
    ] = False,
    link_state: LinkState = False,
    as_json: AsJson = False,
) -> None:
    """Kill one of two switches, and measure each flow's outage."""
    table = prepare.table(options, 100_000)
    from supercharger_lab.scenarios.switch_failure import run

    settings = replace(options.settings(), link_state=link_state)
    _finish(run(table, settings, one_link=one_link), as_json)


def _with_far_link(options: Comparing, ends: Link | None) -> tuple[Table, FarLink]:
    table = prepare.table(options, 200_000)
    if options.table is None and ends in (None, far_links.TRUNK):
        table, ends = far_links.behind_trunk(table), far_links.TRUNK
    return table, far_links.choose(table, ends, options.seed)


def _finish(result: Result, as_json: bool) -> None:
    from supercharger_lab.reports.outages import publish

    publish(result, as_json=as_json)
    if problems := result.problems():
        raise RunError(" ".join(problems))
