"""`supercharger-lab scenarios`."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.errors import RunError
from supercharger_lab.cli import prepare
from supercharger_lab.cli.options import Basic, FamilyChoice, shared
from supercharger_lab.infra import output, switches
from supercharger_lab.inputs import generated
from supercharger_lab.measure import verdicts

_LAB = sys.executable, "-m", "supercharger_lab"
_LAST_LINES = 3


@shared("scenarios")
def scenarios(
    options: Basic,
    prefixes: Annotated[
        int | None,
        typer.Option(min=2, max=generated.MAX_PREFIXES, help="By default each scenario's own."),
    ] = None,
    patient_bfd: Annotated[
        bool, typer.Option("--patient-bfd", help="As for a scenario: for a machine that stalls.")
    ] = False,
    family: Annotated[FamilyChoice, typer.Option(help="As for a scenario.")] = FamilyChoice.IPV4,
) -> None:
    """Run every scenario with both sides, and check its results."""
    prepare.check(options, "softflowd")
    prepare.become_root()
    routing = ["--prefixes", str(prefixes)] * bool(prefixes) + ["--patient-bfd"] * patient_bfd
    routing += ["--family", family.value] * (family is not FamilyChoice.IPV4)
    print(f"On {switches.NAMES[options.switch_kind]}, with reports in {options.output}", flush=True)
    began, failed = time.monotonic(), []
    for name in verdicts.SCENARIOS:
        words = [name, "--switch", options.switch_kind, *routing * (name != "reactive")]
        started = time.monotonic()
        result, faults = _run(words, output.folder(options.output.absolute() / name))
        summary = verdicts.summary(result) if result else "no result"
        verdict = "FAILED" if faults else "ok"
        print(f"{name:<19}{verdict:<7}{time.monotonic() - started:4.0f} s  {summary}")
        for line in *faults, *(f"Doubt: {each}" for each in verdicts.doubts(result)):
            print(f"    {line}")
        sys.stdout.flush()
        failed += [name] * bool(faults)
    total = len(verdicts.SCENARIOS)
    print(f"{total - len(failed)} of {total} passed in {time.monotonic() - began:.0f} s.")
    if failed:
        raise RunError(f"These scenarios failed: {', '.join(failed)}.")


def _run(words: list[str], folder: Path) -> tuple[dict[str, Any], list[str]]:
    """A scenario's result, if it gives one, and all that is wrong."""
    log = output.file(folder / "progress.log")
    with log.open("w") as progress:
        command = [*_LAB, "run", *words, "--output", str(folder), "--json"]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=progress, text=True)
    result = json.loads(done.stdout) if done.stdout else {}
    faults = list(verdicts.faults(result)) if result else []
    if not faults and (done.returncode or not result):
        last_words = log.read_text(errors="replace").splitlines()[-_LAST_LINES:]
        faults = [f"It ended with status {done.returncode}. The end of {log}:", *last_words]
    return result, faults
