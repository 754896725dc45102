"""The `supercharger` command. Each subcommand imports what it needs when it runs."""

import io
import os
import sys
from typing import Annotated

import typer

from supercharger.cli import (
    capacity,
    check,
    classify,
    doctor,
    exabgp,
    explain,
    importing,
    operate,
    plan,
    replay,
    router_config,
    run,
    selftest,
    show,
)
from supercharger.errors import exiting_on_error

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"supercharger {version('supercharger')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the release.")
    ] = False,
) -> None:
    """Millisecond convergence for an ordinary BGP router, with a P4 switch in front of it."""


app.command()(check.check)
app.add_typer(router_config.app, name="config")
app.command()(run.run)
app.command()(exabgp.exabgp)
app.command()(selftest.selftest)
app.add_typer(show.app, name="show")
app.command()(explain.explain)
app.command()(doctor.doctor)
app.command()(operate.reload)
app.command()(operate.drain)
app.command()(replay.replay)
app.command()(classify.classify)
plan.app.command()(capacity.capacity)
app.add_typer(plan.app, name="plan")
app.add_typer(importing.app, name="import")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with exiting_on_error():
            app(prog_name="supercharger")
    except MemoryError:
        print("This input needs more memory than the process may have.", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
