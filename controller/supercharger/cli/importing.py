"""`supercharger import`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json

app = typer.Typer(help="Make a config from another system's files.", no_args_is_help=True)


@app.command()
def isdx(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where sdx_global.cfg is.")],
    asn: Annotated[int, typer.Option(help="The route server's AS.")] = 65000,
    as_json: AsJson = False,
) -> None:
    """Print the config for an iSDX exchange. What was ignored goes to standard error."""
    from supercharger.cli.isdx import convert

    text, ignored, assumed = convert(folder, asn)
    if as_json:
        return print_json({"config": text, "ignored": ignored, "assumed": assumed})
    print(text, end="")
    for heading, lines in ("ignored", ignored), ("assumed", assumed):
        for line in lines:
            print(f"{heading}: {line}", file=sys.stderr)
