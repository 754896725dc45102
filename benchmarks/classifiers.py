"""Compares the classifiers on ClassBench's ACL, FW and IPC sets, at 1K and 5K rules.

    python -m benchmarks.classifiers [FOLDER] [--plot FILE]

FOLDER holds acl1_1K, acl1_1K_trace and so on. It fails if an answer differs from the trace's last
column, or if a trie takes over 30 s or 1 GB to build and to classify a trace.
"""

import argparse
import gc
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.places import DATA
from supercharger.classify.algorithms import ALGORITHMS
from supercharger.classify.classbench import read_rules, read_trace
from supercharger.errors import InputError
from supercharger.textfile import read_text

CLASSBENCH = DATA / "classbench"
KINDS = "acl1", "fw1", "ipc1"
SIZES = "1K", "5K"
MAX_SECONDS, MAX_PEAK_MB = 30, 1000
CLAIMED_KB = 500
COLOURS = "#999999", "#0072b2", "#e69f00", "#009e73", "#cc3311"


class Figures(NamedTuple):
    mean_accesses: float
    max_accesses: int
    kilobytes: float
    packets_a_second: float
    build_s: float
    total_s: float
    peak_mb: float
    wrong: int


Results = dict[tuple[str, str], Figures]


def measure(path: Path, algorithm: str) -> Figures:
    """Runs in a process of its own, so that the peak memory is this algorithm's."""
    gc.disable()
    started = time.process_time()
    trace = path.with_name(f"{path.name}_trace")
    rules, packets = read_rules(path).rules, read_trace(trace)
    read = time.process_time()
    classifier = ALGORITHMS[algorithm](rules)
    built = time.process_time()
    matches = list(map(classifier.search, packets))
    done = time.process_time()
    expected = [int(line.split()[-1]) for line in read_text(trace).splitlines() if line.strip()]
    return Figures(
        sum(match.accesses for match in matches) / len(matches),
        max(match.accesses for match in matches),
        classifier.memory_bytes / 1000,
        len(packets) / (done - built),
        built - read,
        done - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
        sum(match.rule != rule for match, rule in zip(matches, expected, strict=True)),
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    panels = {
        "mean_accesses": "Memory accesses a packet",
        "kilobytes": "Memory, KB",
        "packets_a_second": "Packets a second",
    }
    figure = Figure(figsize=(11, 6), layout="constrained")
    rows = figure.subplots(len(SIZES), len(panels), sharey="col")
    for size, row in zip(SIZES, rows, strict=True):
        for (field, title), axes in zip(panels.items(), row, strict=True):
            for place, (algorithm, colour) in enumerate(zip(ALGORITHMS, COLOURS, strict=True)):
                values = [getattr(results[f"{kind}_{size}", algorithm], field) for kind in KINDS]
                offsets = [group + (place - 2) * 0.17 for group in range(len(KINDS))]
                axes.bar(offsets, values, 0.16, color=colour, label=algorithm, log=True)
            if field == "kilobytes":
                axes.axhline(CLAIMED_KB, color="black", lw=0.8, ls="--", label=f"{CLAIMED_KB} KB")
            axes.set_title(f"{title}, {size} rules", fontsize=10)
            axes.set_xticks(range(len(KINDS)), [kind[:-1].upper() for kind in KINDS])
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.spines[["top", "right"]].set_visible(False)
    legend = rows[0][1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)


def report(results: Results) -> None:
    for name in dict.fromkeys(name for name, _ in results):
        fewest = min(ALGORITHMS, key=lambda algorithm: results[name, algorithm].mean_accesses)
        fits = "under" if results[name, "binary-search"].kilobytes < CLAIMED_KB else "over"
        print(f"{name}: {fewest} has the fewest accesses; binary-search is {fits} {CLAIMED_KB} KB")


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare the packet classifiers.")
    parser.add_argument("folder", type=Path, nargs="?", default=CLASSBENCH)
    parser.add_argument("--plot", type=Path, help="draw the comparison into this file")
    options = parser.parse_args()
    if options.folder == CLASSBENCH and not CLASSBENCH.is_dir():
        print(f"Not measured, because there is no {CLASSBENCH}. Name a folder of ClassBench sets.")
        return 0
    results: Results = {}
    faults = []
    print("set      algorithm      accesses    max        KB  packets/s  build s  total s  peak MB")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in (f"{kind}_{size}" for size in SIZES for kind in KINDS):
            for algorithm in ALGORITHMS:
                try:
                    got = pool.submit(measure, options.folder / name, algorithm).result()
                except InputError as error:
                    print(error, file=sys.stderr)
                    return 2
                results[name, algorithm] = got
                row = "{:8.1f} {:6} {:9,.0f} {:10,.0f} {:8.2f} {:8.2f} {:8.0f}".format(*got)
                print(f"{name:8} {algorithm:14} {row}", flush=True)
                if got.wrong:
                    faults.append(f"{name}: {algorithm} is wrong on {got.wrong} packets")
                too_costly = got.total_s > MAX_SECONDS or got.peak_mb > MAX_PEAK_MB
                if too_costly and algorithm != "linear":
                    faults.append(f"{name}: {algorithm} is over {MAX_SECONDS} s or 1 GB")
    report(results)
    if options.plot:
        plot(results, options.plot)
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
