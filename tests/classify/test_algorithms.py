from functools import cache
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from supercharger.classify import set_pruning
from supercharger.classify.algorithms import ALGORITHMS
from supercharger.classify.base import TooLargeError
from supercharger.classify.classbench import read_rules, read_trace
from supercharger.model.addresses import make_prefix
from supercharger.model.five_tuple import Packet, Rule
from tests.classify import strategies

each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
PACKETS = strategies.some_packets(Random(1), 150)


def address(bits):
    return int(bits.ljust(32, "0"), 2)


def rule(src, dst, *ports):
    return Rule(make_prefix(address(src), len(src)), make_prefix(address(dst), len(dst)), *ports)


THESIS = [
    rule("00", "110", (6, 6), (10, 12)),
    rule("00", "11", (4, 8), (15, 15)),
    rule("10", "1", (7, 7), (9, 9)),
    rule("0", "01", (10, 10), (10, 12)),
    rule("0", "10", (4, 8), (15, 15)),
    rule("0", "1", (10, 10), (10, 12)),
    rule("", "00", (7, 7), (15, 15)),
]


@each_algorithm
@pytest.mark.parametrize(
    ("ports", "first"), [((6, 11), 1), ((6, 15), 2), ((10, 11), 6), ((0, 0), 0)]
)
def test_the_example_of_the_thesis(algorithm, ports, first):
    packet = Packet(address("001"), address("110"), *ports, 6)
    assert ALGORITHMS[algorithm](THESIS).search(packet).rule == first


@pytest.mark.parametrize(
    ("algorithm", "accesses", "memory_bytes"),
    [
        ("linear", 1, 7 * 20),
        # 3 source nodes; 4 nodes and 2 rules under 00*; 2 and 1 under 0*; 1 node under *.
        ("hierarchical", 13, (5 + 14) * 12 + 7 * 18),
        # 3 source nodes, then 4 nodes and 3 rules in one trie.
        ("set-pruning", 10, (5 + 3 + 6 + 8 + 4) * 12 + (1 + 4 + 6 + 2) * 18),
        ("grid-of-tries", 10, (5 + 14) * 12 + 7 * 4 + 7 * 18),
        # 3 source nodes; 2 nodes and 2 rules under 00*; two trees are passed over.
        ("binary-search", 9, (4 + 7) * 17 + 4 * 8 + 7 * 18),
    ],
)
def test_the_cost_model_on_that_example(algorithm, accesses, memory_bytes):
    classifier = ALGORITHMS[algorithm](THESIS)
    match = classifier.search(Packet(address("001"), address("110"), 6, 11, 6))
    assert (match.accesses, classifier.memory_bytes) == (accesses, memory_bytes)


@each_algorithm
def test_a_shorter_pair_of_prefixes_wins_if_it_comes_first(algorithm):
    rules = [rule("0", "1"), rule("000", "111"), rule("", "1111")]
    packet = Packet(address("000"), address("1111"), 0, 0, 6)
    assert ALGORITHMS[algorithm](rules).search(packet).rule == 1


@settings(max_examples=100)
@given(st.lists(strategies.rules, max_size=30))
def test_all_find_the_first_matching_rule(rules):
    first = [next((n for n, r in enumerate(rules, 1) if r.matches(p)), 0) for p in PACKETS]
    for name, algorithm in ALGORITHMS.items():
        assert [match.rule for match in map(algorithm(rules).search, PACKETS)] == first, name


@cache
def classbench(path):
    trace = path.with_name(f"{path.name}_trace")
    answers = [int(line.split()[-1]) for line in trace.read_text().splitlines()]
    return read_rules(path).rules, list(zip(read_trace(trace), answers, strict=True))


@pytest.mark.parametrize(
    "name", [f"{k}_{n}" for k in ("acl1", "fw1", "ipc1") for n in ("1K", "5K")]
)
@each_algorithm
def test_classbench_traces(data, name, algorithm):
    rules, trace = classbench(data / "classbench" / name)
    # The benchmark checks every packet of these too.
    if algorithm == "linear" and name.endswith("5K"):
        trace = trace[::25]
    search = ALGORITHMS[algorithm](rules).search
    assert [packet for packet, answer in trace if search(packet).rule != answer] == []


def test_set_pruning_refuses_to_copy_without_end(monkeypatch):
    monkeypatch.setattr(set_pruning, "MAX_COPIES", 99)
    wildcards = [Rule(dst_ports=(port, port)) for port in range(10)]
    hosts = [Rule(src=make_prefix(host, 32)) for host in range(10)]
    assert (
        set_pruning.SetPruningTrie(wildcards + hosts[:9]).search(Packet(8, 0, 0, 99, 6)).rule == 19
    )
    with pytest.raises(TooLargeError, match="over 99 copies"):
        set_pruning.SetPruningTrie(wildcards + hosts)
