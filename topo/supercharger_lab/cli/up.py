"""`supercharger-lab up`."""

from dataclasses import replace
from typing import Annotated

import typer

from supercharger.errors import InputError
from supercharger_lab.cli import prepare
from supercharger_lab.cli.beside import RoutingEitherWay
from supercharger_lab.cli.options import LinkState, Speaker, shared
from supercharger_lab.infra import isolation
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.inputs import far_links


@shared("lab", speaker=Speaker.EXABGP)
def up(
    options: RoutingEitherWay,
    standby: Annotated[bool, typer.Option("--standby", help="Add a standby controller.")] = False,
    two_switches: Annotated[
        bool, typer.Option("--two-switches", help="Attach every host to two switches.")
    ] = False,
    link_state: LinkState = False,
) -> None:
    """Keep the supercharged lab up at a Mininet prompt."""
    if two_switches and options.beside:
        raise InputError("Beside the router there is one switch: leave out --two-switches.")
    table, link = prepare.table(options, 5_000), None
    if options.table is None:
        table, link = far_links.behind_trunk(table), far_links.TRUNK
    # Mininet is imported only once it is known to be there.
    from supercharger_lab.prompt.commands import stay_up

    shape = Redundancy(standby=standby, two_switches=two_switches)
    settings = replace(options.settings(), link_state=link_state)
    isolation.run(stay_up, table, settings, shape, link, interactive=True)
