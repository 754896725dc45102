"""`supercharger selftest`."""

import typer

from supercharger.cli.check import ConfigFile
from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json, warn


def selftest(path: ConfigFile, as_json: AsJson = False) -> None:
    """Try every table of a switch that is not in service, and time a failover."""
    import asyncio

    from supercharger.checks import preflight
    from supercharger.checks.selftest import Step, run

    config, warnings = preflight.load(path)
    for warning in warnings:
        warn(warning)
    steps: list[Step] = []

    def report(step: Step) -> None:
        if not as_json:
            if not steps or steps[-1].switch != step.switch:
                print(f"switch {step.switch}")
            verdict = "ok" if step.ok else "FAILED"
            print(f"  {step.step:<16} {verdict:<6} {step.ms:>8.1f} ms  {step.detail}", flush=True)
        steps.append(step)

    asyncio.run(run(config, report))
    passed = all(step.ok for step in steps)
    if as_json:
        print_json({"passed": passed, "steps": [step._asdict() for step in steps]})
    if not passed:
        raise typer.Exit(1)
