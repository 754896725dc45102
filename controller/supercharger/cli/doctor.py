"""`supercharger doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.options import SOCKET, AsJson, Socket
from supercharger.cli.output import print_json
from supercharger.control import Answer, ask
from supercharger.errors import InputError, printable

_LONGEST_WAIT_S = 3600


def doctor(
    wait: Annotated[float, typer.Option(help="Seconds to watch the traffic.")] = 2,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Tell what keeps a running site from being protected, and the cure."""
    from supercharger.checks.doctor import machine
    from supercharger.checks.doctor.findings import Evidence, findings
    from supercharger.model.addresses import Family

    if not 0 < wait <= _LONGEST_WAIT_S:
        raise InputError(f"--wait: {wait:g} is not above 0 and at most {_LONGEST_WAIT_S} seconds.")
    before = _look(socket, probe=True)
    interfaces = machine.switch_interfaces(before["switches"][0]["grpc"])
    offloaded = machine.ports_with_offload(interfaces, wait)
    after = _look(socket)
    tables = {
        need["family"]: machine.neighbour_table(need["address"], Family(need["family"]))
        for need in after["neighbour_entries"]
    }
    found = findings(Evidence(before, after, offloaded, tables))
    problems = sum(each.level == "problem" for each in found)
    protected = sum(router["protected"] for router in after["routers"])
    if as_json:
        rows = [each._asdict() for each in found]
        print_json({"healthy": not problems, "protected": protected, "findings": rows})
    else:
        for each in found:
            print(
                printable(f"{each.level}: {each.about}: {each.problem}"), f"  {each.cure}", sep="\n"
            )
        if not problems:
            print(f"No problem was found. Protected prefixes: {protected:,}.")
    raise typer.Exit(1 if problems else 0)


def _look(socket: Path, probe: bool = False) -> Answer:
    answers = [ask(socket, command) for command in ("peers", "switch", "tags")]
    answers.append(ask(socket, "checkup", probe=probe))
    return {key: value for answer in answers for key, value in answer.items()}
