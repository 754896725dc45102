"""What an IPv6 prefix costs the controller in time and memory, against an IPv4 one.

Two peers send the same number of real prefixes of one family, with generated paths. They go from
UPDATE messages through the engine to the router's UPDATEs, and then one peer fails. Each run has a
process of its own, and the least of several counts. It needs no root and no network.

With --baseline, IPv4 is also compared with an earlier checkout. The exit status is 1 if a target
is missed.
"""

import argparse
import gzip
import json
import pickle
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.places import CHECKOUT, PREFIX_LIST
from supercharger.bgp.wire.messages import HEADER_SIZE
from supercharger.bgp.wire.updates import UpdateEncoder
from supercharger.model.addresses import Family, Prefix, of_family, parse_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import Attributes
from supercharger_lab.inputs import generated

MOST_FOR_IPV6, MOST_FOR_IPV4 = 1.5, 1.05
WORKER = "from benchmarks.families_worker import main; main()"
HOSTS = {Family.IPV4: "10.0.0.{}", Family.IPV6: "2001:db8::{}"}
CONFIG = """
[controller]
asn = 64496
address = "10.0.0.2"
subnet = "10.0.0.0/16"
virtual_next_hops = "10.0.128.0/21"
address6 = "2001:db8::2"
subnet6 = "2001:db8::/64"
virtual_next_hops6 = "2001:db8::1:0/112"
[[switch]]
grpc = "127.0.0.1:9559"
[[router]]
name = "edge"
address = "10.0.0.1"
address6 = "2001:db8::1"
port = 1
[[peer]]
name = "a"
address = "10.0.0.11"
address6 = "2001:db8::11"
asn = 64500
local_pref = 200
speaker = "builtin"
[[peer]]
name = "b"
address = "10.0.0.12"
address6 = "2001:db8::12"
asn = 64501
speaker = "builtin"
"""


def work_for(family: Family, prefixes: list[Prefix]) -> dict[str, object]:
    """IPv4 runs with a config that has no IPv6, as the baseline must."""
    table = generated.with_single_routes(generated.generate(len(prefixes)), seed=0)
    real = dict(zip(sorted(table.preferred.routes), prefixes, strict=True))
    router, *peers = (parse_address(HOSTS[family].format(host)) for host in (1, 11, 12))
    messages = {}
    for peer, feed in zip(peers, (table.preferred, table.backup), strict=True):
        alike: dict[Attributes, list[Prefix]] = defaultdict(list)
        for prefix, attributes in feed.routes.items():
            alike[attributes].append(real[prefix])
        updates = (Update(peer, a._replace(next_hop=peer), some) for a, some in alike.items())
        encode = UpdateEncoder().encode
        messages[peer] = [m[HEADER_SIZE:] for update in updates for m in encode(update)[0]]
    six = family is Family.IPV6
    config = "\n".join(line for line in CONFIG.splitlines() if six or "6 =" not in line)
    return {"config": config, "router": router, "messages": messages, "ipv6": six}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", type=Path, default=PREFIX_LIST, help="of prefixes, gzipped")
    parser.add_argument("--prefixes", type=int, help="of each family; default: all IPv6 ones")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--baseline", type=Path, help="an earlier checkout")
    arguments = parser.parse_args()
    if not arguments.list.exists():
        print(f"Not measured, because there is no {arguments.list}. See --list.")
        return int(arguments.list != PREFIX_LIST)

    with gzip.open(arguments.list, "rt") as lines:
        listed = sorted({parse_prefix(line.strip()) for line in lines})
    by_family = {family: of_family(listed, family) for family in Family}
    count = min(arguments.prefixes or len(listed), *map(len, by_family.values()))
    cases = {family.label: (family, CHECKOUT) for family in Family}
    if arguments.baseline:
        cases["baseline"] = Family.IPV4, arguments.baseline.absolute()
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in cases}
    with tempfile.TemporaryDirectory() as folder:
        for family, prefixes in by_family.items():
            # A stretch from the middle keeps the prefixes inside one another as they are.
            start = (len(prefixes) - count) // 2
            work = work_for(family, prefixes[start : start + count])
            Path(folder, family).write_bytes(pickle.dumps(work))
        for _ in range(arguments.runs):
            for name, (family, checkout) in cases.items():
                command = sys.executable, "-c", WORKER, Path(folder, family)
                source = {"PYTHONPATH": str(checkout / "controller")}
                runs[name].append(
                    json.loads(subprocess.check_output(command, env=source, cwd=CHECKOUT))
                )
    least = {name: {k: min(r[k] for r in each) for k in each[0]} for name, each in runs.items()}
    print(f"{count:,} prefixes from two peers. For each prefix:")
    for name, figures in least.items():
        load, failure = (figures[key] * 1e6 / count for key in ("load_s", "failure_s"))
        print(
            f"  {name:9} load {load:5.1f} µs   failure {failure:5.1f} µs   "
            f"{figures['bytes'] / count:4.0f} bytes   {figures['protected'] / count:.1%} protected"
        )
        figures["time"] = load + failure
    targets = [("IPv6", "IPv4", key, MOST_FOR_IPV6) for key in ("time", "bytes")]
    targets += [("IPv4", "baseline", "time", MOST_FOR_IPV4)] * ("baseline" in least)
    missed = False
    for one, other, key, most in targets:
        ratio = least[one][key] / least[other][key]
        missed |= ratio > most
        verdict = "MISSED" if ratio > most else "met"
        print(f"{one} against {other}, {key}: {ratio:.2f} times (at most {most}: {verdict})")
    return missed


if __name__ == "__main__":
    sys.exit(main())
