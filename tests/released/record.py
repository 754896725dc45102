"""Records a release: `python -m tests.released.record NAME`, as root, with that release installed.

The folder tests/released/NAME must have its `inputs`. README.md says how to make them.
"""

import gzip
import json
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from google.protobuf import text_format

from tests.pipeline.rig import Rig
from tests.released import entries, inside, observe
from tests.released.deployment import Site, supercharger


def store(path, data):
    """One line for each item of the two outer levels, so that a file can be read and compared."""

    def text(value, depth):
        if depth == 2 or not value or not isinstance(value, dict | list) or _is_entry(value):
            return json.dumps(value)
        if isinstance(value, list):
            items, (start, end) = [text(item, depth + 1) for item in value], "[]"
        else:
            items = [f"{json.dumps(key)}: {text(item, depth + 1)}" for key, item in value.items()]
            start, end = "{}"
        indent = "\n" + "  " * depth
        return f"{start}{indent}  {f',{indent}  '.join(items)}{indent}{end}"

    path.write_text(text(data, 0) + "\n")


def _is_entry(value):
    return isinstance(value, dict) and bool(value.keys() & {"table", "replicas", "labels"})


def record_config(release, folder):
    known, used = set(), set()
    for path in observe.copy_inputs(release / "inputs", folder):
        known |= inside.keys(path)
        paths = observe.fields(tomllib.loads(path.read_text()))
        used |= {path.replace("[]", "").lstrip(".") for path in paths}
    if known - used:
        sys.exit(f"no config in {release / 'inputs'} has {', '.join(sorted(known - used))}")
    store(release / "settings.json", observe.settings(release / "inputs", folder))


def record_site(release, name, folder):
    inputs = release / "inputs"
    with Rig("embedded") as rig, Site(rig, inputs, name, folder / "stored") as site:
        site.play()
        tags = site.ask("show", "tags")["tags"]
        caches = site.ask("show", "cache")["caches"]
        next_hops = {sender: [] for sender in site.plan["senders"]}
        for row in *tags, *caches:
            if row["router"] in next_hops:
                next_hops[row["router"]].append(
                    row.get("virtual_next_hop") or row["default_next_hop"]
                )
        site.stop()
        with site.switch() as client:
            store(release / f"{name}.entries.json", entries.read(client))
            store(release / f"{name}.forwarding.json", site.forwarding(next_hops))
        record_pipeline(release, site.loaded)
        for path in site.folder.glob("cache-*.txt"):
            shutil.copy(path, release)
        for path in site.folder.glob("recording/*.mrt"):
            shutil.copy(path, release / f"{name}.mrt")
    # Some commands change the state, so they get a site of their own.
    with Rig("embedded") as rig, Site(rig, inputs, name, folder / "asked") as site:
        selftest = observe.fields(supercharger(site.folder, "selftest", site.file))
        site.play()
        store(release / f"{name}.metrics.json", observe.metrics(site))
        store(release / f"{name}.fields.json", observe.live_fields(site) | {"selftest": selftest})


def record_pipeline(release, loaded):
    files = {
        "bmv2.json.gz": loaded.p4_device_config,
        "bmv2.p4info.txtpb.gz": text_format.MessageToBytes(loaded.p4info),
    }
    for name, data in files.items():
        (release / name).write_bytes(gzip.compress(data, mtime=0))
    (release / "bmv2.cookie").write_text(f"{loaded.cookie.cookie}\n")


def record_lab(release, folder):
    commands = observe.lab_commands(release / "inputs")
    found = {command: observe.lab_fields(folder / "lab", command) for command in commands}
    store(release / "lab.fields.json", found)


def main(name):
    release = Path(__file__).parent / name
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        store(release / "commands.json", inside.commands())
        record_config(release, folder / "config")
        for site in observe.SITES:
            record_site(release, site, folder / site)
        store(release / "router.replayed.json", observe.replayed(release / "router.mrt", folder))
        commands = observe.offline_commands(release / "inputs")
        found = {c: observe.offline_fields(release, folder / "offline", c) for c in commands}
        store(release / "offline.fields.json", found)
        record_lab(release, folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
