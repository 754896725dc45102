"""All commands. Each imports what it needs when it runs."""

import inspect
from typing import Annotated

import typer

from supercharger.cli import (
    capacity,
    check,
    classify,
    clear,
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
from supercharger.cli.examples import EXAMPLES

app = typer.Typer(
    no_args_is_help=True,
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
app.add_typer(clear.app, name="clear")
app.command()(replay.replay)
app.command()(classify.classify)
plan.app.command()(capacity.capacity)
app.add_typer(plan.app, name="plan")
app.add_typer(importing.app, name="import")


def _complete_help(group: typer.Typer, *path: str) -> None:
    """Give each command a summary that a list does not cut short, and its examples."""
    for command in group.registered_commands:
        assert command.callback
        name = " ".join([*path, command.name or command.callback.__name__])
        command.short_help = (inspect.getdoc(command.callback) or "").partition("\n\n")[0]
        lines = (f"  supercharger {name} {rest}".rstrip() for rest in EXAMPLES.get(name, ()))
        command.epilog = "\n".join(["\b", "Examples:", *lines])  # \b keeps the lines apart
    for below in group.registered_groups:
        assert below.typer_instance
        below.short_help = below.typer_instance.info.help
        _complete_help(below.typer_instance, *path, str(below.name))


_complete_help(app)
