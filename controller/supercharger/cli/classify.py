"""`supercharger classify`."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer

from supercharger.classify.algorithms import ALGORITHMS
from supercharger.classify.base import TooLargeError
from supercharger.classify.classbench import read_rules, read_trace
from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json
from supercharger.errors import InputError

_NAMES = ", ".join(ALGORITHMS)


def classify(
    rules: Annotated[Path, typer.Argument(metavar="RULES", help="A ClassBench rule file.")],
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="Five numbers for each packet.")],
    algorithm: Annotated[str, typer.Option(metavar="NAME", help=_NAMES)] = "binary-search",
    as_json: AsJson = False,
) -> None:
    """Print the number of each packet's first matching rule, from 1, or 0 if there is none."""
    if algorithm not in ALGORITHMS:
        raise InputError(f"--algorithm: there is no {algorithm!r}. Choose from: {_NAMES}.")
    # Millions of nodes are made, and none becomes garbage.
    gc.disable()
    listed, packets = read_rules(rules).rules, read_trace(trace)
    try:
        classifier = ALGORITHMS[algorithm](listed)
    except TooLargeError as error:
        raise InputError(
            f"{rules}: too large for {algorithm}: {error}. Choose another --algorithm."
        ) from None
    matches = list(map(classifier.search, packets))
    if not as_json:
        sys.stdout.writelines(f"{match.rule}\n" for match in matches)
        return
    accesses = [match.accesses for match in matches] or [0]
    mean = round(sum(accesses) / len(accesses), 2)
    print_json(
        {
            "rules": len(listed),
            "packets": len(packets),
            "memory_accesses": {"mean": mean, "max": max(accesses)},
            "memory_bytes": classifier.memory_bytes,
        }
    )
