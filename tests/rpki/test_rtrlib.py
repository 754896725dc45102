"""Our states against those of RTRlib, which FRR's RPKI module uses."""

import csv
import gzip
import subprocess
from collections import Counter
from itertools import islice

from supercharger.bgp import recordings
from supercharger.model.addresses import Family, format_prefix
from supercharger.model.events import Update
from supercharger.rpki import files
from tests.needs import needs_program
from tests.rpki.validator import StayRtr

STATES = "valid", "not-found", "invalid"
TABLES = "bgp/rib-2010-two-full-peers.txt.gz", "bgp/rib6-2015-truncated.mrt.bz2"


def origins(file):
    for *_, event in recordings.read(file, lambda warning: None, list(Family)):
        path = event.attributes.as_path if type(event) is Update and event.announced else ()
        if path and isinstance(path[-1], int):
            yield from ((prefix, path[-1]) for prefix in event.announced)


def test_the_states_of_real_tables_agree_with_rtrlibs(data, tmp_path):
    needs_program("rpki-rov")
    path = data / "rpki/vrps-2019.csv.gz"
    with gzip.open(path, "rt") as file:
        roas = [(int(a[2:]), p, int(most)) for a, p, most, _ in islice(csv.reader(file), 1, None)]
    routes = sorted({route for name in TABLES for route in origins(data / name)})
    questions = "".join(f"{format_prefix(p).replace('/', ' ')} {asn}\n" for p, asn in routes)
    with StayRtr(tmp_path / "vrps.json", roas, protocol=1) as validator:
        command = ["rpki-rov", "127.0.0.1", str(validator.port)]
        done = subprocess.run(command, input=questions, capture_output=True, text=True, timeout=300)
    theirs = [STATES[int(line[-1])] for line in done.stdout.splitlines() if line.count("|") == 2]

    vrps = files.load(path)
    ours = [vrps.state(*route) for route in routes]

    assert len(theirs) == len(ours)
    assert [(r, a, b) for r, a, b in zip(routes, ours, theirs, strict=True) if a != b] == []
    seen = Counter((":" in format_prefix(p), s) for (p, _), s in zip(routes, ours, strict=True))
    assert len(seen) == 6 and min(seen.values()) > 50
