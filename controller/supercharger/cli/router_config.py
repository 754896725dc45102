"""`supercharger config router`."""

import enum
import re
from typing import Annotated

import typer

from supercharger.cli.check import ConfigFile
from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json
from supercharger.errors import InputError

app = typer.Typer(help="Print what other devices need for a config.", no_args_is_help=True)

_NOT_RUN = "NOT RUN: no such router has been tried. Check each line against your release."


class Vendor(enum.StrEnum):
    FRR = "frr"
    BIRD = "bird"
    IOS = "ios"
    NX_OS = "nx-os"
    JUNOS = "junos"


@app.command()
def router(
    path: ConfigFile,
    vendor: Annotated[Vendor, typer.Option("--for", help="The router's software.")],
    name: Annotated[
        str | None, typer.Option("--router", metavar="NAME", help="Default: the first.")
    ] = None,
    interfaces: Annotated[
        list[str] | None,
        typer.Option("--interface", metavar="LINK=NAME", help="The router's, for that link."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the lines to add to the router's own config."""
    from supercharger import config
    from supercharger.vendors import bird, cisco, frr, junos, needs

    write, comment = {
        Vendor.FRR: (frr.lines, "!"),
        Vendor.BIRD: (bird.lines, "#"),
        Vendor.IOS: (cisco.ios, "!"),
        Vendor.NX_OS: (cisco.nx_os, "!"),
        Vendor.JUNOS: (junos.lines, "#"),
    }[vendor]
    tested = vendor in (Vendor.FRR, Vendor.BIRD)
    loaded, by_link = config.load(path), dict(map(_interface, interfaces or ()))
    try:
        needed = needs.of(loaded, name, by_link)
        notes = needed.notes if tested else [_NOT_RUN, *needed.notes]
        text = "\n".join([*(f"{comment} {note}" for note in notes), *write(needed), ""])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not as_json:
        return print(text, end="")
    addresses = [{"link": each.link, "address": str(each)} for each in needed.addresses]
    facts = {"for": vendor.value, "tested": tested, "addresses": addresses, "notes": notes}
    print_json(facts | {"config": text})


def _interface(text: str) -> tuple[str, str]:
    link, _, interface = text.rpartition("=")
    if not link or not re.fullmatch(r"[\w./:@-]+", interface, re.ASCII):
        raise InputError(f"--interface: {text!r} is not LINK=NAME, such as transit-a=eth1.")
    return link, interface
