"""`supercharger-lab`: real packets through a real router, in namespaces of their own."""

import typer

from supercharger.errors import exiting_on_error
from supercharger_lab.cli import run, scenarios, up

app = typer.Typer(
    help="Real packets through a real router, alone and supercharged. Needs Linux and root.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(run.scenarios, name="run", help="Run a scenario and measure it.")
app.command()(scenarios.scenarios)
app.command()(up.up)


def main() -> None:
    with exiting_on_error():
        app(prog_name="supercharger-lab")
