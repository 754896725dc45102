"""`plan topology` and `plan pop`, as a user runs them."""

import json

import pytest

from supercharger.cli.plan import app
from supercharger.errors import InputError
from tests.cli.command import answer, refusal, supercharger
from tests.replay.test_command import TABLE

LINE = """graph [
  node [ id 1 ] node [ id 2 ] node [ id 3 ]
  edge [ source 1 target 2 ] edge [ source 2 target 3 ]
]"""


@pytest.fixture
def line(tmp_path):
    file = tmp_path / "[b]$line^$.gml"
    file.write_text(LINE)
    return file


def test_one_topology_as_json(line):
    plan = answer("plan", "topology", line, "--peers", 4)
    assert (plan["nodes"], plan["links"], plan["diameter"]) == (3, 2, 2)
    assert plan["fwd"]["max_path"] == {"lower": 51, "upper": 52}
    assert plan["ifwd"]["max_path"] == {"lower": 30, "upper": 31}
    assert plan["fwd"]["average_path"] == pytest.approx({"lower": 17 * 7 / 3, "upper": 42})
    assert plan["detail"]["ifwd"]["max_path"]["by_type"]["flow_mod"] == {"lower": 6, "upper": 6}
    assert plan["supercharger"]["writes_per_failure"] == 3


def test_several_topologies_keep_their_warnings_out_of_the_json(line, tmp_path):
    apart = tmp_path / "apart.gml"
    apart.write_text(LINE.replace("source 2", "source 4").replace("id 3 ]", "id 3 ] node [ id 4 ]"))
    done = supercharger("plan", "topology", line, apart, "--json")
    assert [network["nodes"] for network in json.loads(done.stdout)["networks"]] == [3, 2]
    assert "apart.gml: the network is not connected" in done.stderr


def test_a_name_stays_text_in_the_table_and_the_plot(line, tmp_path):
    done = supercharger("plan", "topology", line, "--plot", tmp_path / "plot.svg")
    assert done.returncode == 0, done.stderr
    assert ["[b]$line^$", "max", "51", "to", "52"] in [
        row.split()[:5] for row in done.stdout.splitlines()
    ]
    assert "[b]$line^$" in (tmp_path / "plot.svg").read_text()


def test_the_papers_pop(tmp_path):
    done = supercharger("plan", "pop", "--plot", tmp_path / "plot.png")
    assert done.returncode == 0, done.stderr
    assert "51 to 221" in done.stdout
    assert "141,558" in done.stdout
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_pop_and_a_table_of_ones_own(tmp_path):
    table = tmp_path / "table.txt"
    table.write_text(
        "".join(
            f"TABLE_DUMP2|1|B|192.0.2.{n}|6450{n}|198.51.100.0/24|6450{n}|IGP|192.0.2.{n}|0|0||NAG||\n"
            for n in (3, 2, 1)
        )
    )
    options = ["--users", 400, "--pops", 2, "--users-per-router", 50, "--active-share", 0.5]
    plan = answer("plan", "pop", *options, "--table", table)
    [size] = plan["sizes"]
    assert (size["nodes"], size["links"]) == (8, 14)
    assert size["fwd"]["local"]["messages"] == {"lower": 34, "upper": 66}
    assert list(size["fwd"]["local"]["rules"].values()) == [75, 150, 0]
    # Only the last peer in the file carries traffic, so only its failure costs anything.
    assert (plan["supercharger"]["peers"], plan["supercharger"]["writes_per_failure"]) == (3, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pop", "--active-share", "nan"], "--active-share: nan is not above 0"),
        (["pop", "--users", "10"], "--pops: 256 POPs are more than the 10 users"),
        (["pop", "--plot", "net.gml"], "--plot: net.gml: the name must end in .png"),
        (["pop", "--peers", "3", "--table", "x"], "Give --table or --peers"),
    ],
)
def test_bad_options_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        app(arguments)


def test_a_file_that_is_no_graph_ends_with_status_2(line):
    line.write_text("from,to")
    assert f"{line}: line 1: expected GraphML" in refusal("plan", "topology", line)


def test_a_cache_is_sized_for_a_table_that_comes_through_a_pipe(tmp_path):
    (tmp_path / "traffic.csv").write_text("198.51.100.7,1000\n")
    arguments = "plan", "capacity", "/dev/stdin", "--traffic", tmp_path / "traffic.csv", "--json"
    done = supercharger(*arguments, input="".join(TABLE))
    assert done.returncode == 0, done.stderr
    cache = json.loads(done.stdout)["cache"]
    assert cache["with_swift"] == cache["without_swift"] != []


def test_a_planner_suggests_no_flag_of_replay(tmp_path):
    route = "TABLE_DUMP2|1|B|192.0.2.{0}|6450{0}|198.51.100.0/24|6450{0}|IGP|192.0.2.{0}|{0}00|0||"
    (table := tmp_path / "table.txt").write_text(
        "".join(f"{route.format(n)}NAG||\n" for n in (1, 2))
    )

    assert "--as-recorded" in supercharger("replay", table).stderr
    done = supercharger("plan", "pop", "--table", table)
    assert done.returncode == 0
    assert "--" not in done.stderr
