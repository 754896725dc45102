"""What the installed code shows its users. The recorder stores it, and the tests compare it."""

import json
import shutil
import time

from tests import certificates
from tests.released import inside
from tests.released.deployment import supercharger

SITES = "router", "exchange"
_KINDS = {type(None): "null", bool: "boolean", int: "integer", float: "number", str: "string"}
_KINDS |= {list: "array", dict: "object"}
_NAMED_BY_THE_PIPELINE = ".switches[].tables"


def fields(value, path="", found=None):
    """The JSON types that each field has been seen with."""
    found = {} if found is None else found
    found[path or "."] = sorted({*found.get(path or ".", ()), _KINDS[type(value)]})
    if isinstance(value, list):
        for item in value:
            fields(item, f"{path}[]", found)
    elif isinstance(value, dict):
        for key, item in value.items():
            fields(item, f"{path}.{'*' if path == _NAMED_BY_THE_PIPELINE else key}", found)
    return found


def copy_inputs(inputs, folder):
    """No key is kept in the repository, so those that the configs name are made here."""
    shutil.copytree(inputs, folder, dirs_exist_ok=True)
    certificates.issue(folder)
    return sorted(folder.glob("*.toml"))


def settings(inputs, folder):
    return {path.name: inside.settings(path) for path in copy_inputs(inputs, folder)}


def offline_commands(inputs):
    return json.loads((inputs / "offline.json").read_text())


def offline_fields(release, folder, command):
    shutil.copytree(release / "inputs", folder, dirs_exist_ok=True)
    shutil.copy(release / "router.mrt", folder)
    return fields(supercharger(folder, *command.split()))


def lab_commands(inputs):
    return json.loads((inputs / "lab.json").read_text())


def lab_fields(folder, command):
    words = *command.split(), "--switch", "embedded", "--output", str(folder)
    return fields(supercharger(folder.parent, *words, program="supercharger_lab"))


def live_fields(site):
    found = {}
    for command in site.plan["commands"]:
        answer = site.ask(*command.split())
        assert answer is not None, f"`{command}` has failed\n{site.log}"
        found[command] = fields(answer)
    return found


def metrics(site):
    """Each sample's name, with its family's type and its labels."""
    time.sleep(1)  # The page is kept for that long, and must not be from before the last change.
    return {
        sample.name: {"type": family.type, "labels": sorted(sample.labels)}
        for family in site.metrics()
        for sample in family.samples
    }


def replayed(recording, folder):
    answer = supercharger(folder, "replay", str(recording), "--routes-out", "routes.csv")
    rows = (line.split(",") for line in (folder / "routes.csv").read_text().splitlines()[1:])
    counts = {key: answer[key] for key in ("prefixes", "routes", "peers")}
    return counts | {"next_hops": {row[0]: row[1] for row in rows}}
