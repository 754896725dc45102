"""Every lesson's self-check: on the starting point, on the solution, and on likely mistakes."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from supercharger.errors import InputError
from supercharger.pipelines.build import COMPILER
from supercharger_lab.lessons.course import LESSONS
from supercharger_lab.lessons.work import Work
from tests.needs import needs_root

ROOT = Path(__file__).parents[2]
LABS = ROOT / "labs"


def run(*arguments):
    command = [sys.executable, "-m", "supercharger_lab.lessons", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def faults(number, *, solution, labs=LABS):
    """All that the self-check objects to, as one text."""
    lesson = LESSONS[number]
    if lesson.check_needs_root:
        needs_root()
        # It forks, which a process that has used gRPC for other tests must not.
        done = run("check", number, "--labs", labs, *["--solution"] * solution)
        assert done.returncode == ("FAIL" in done.stdout), done.stderr
        return "\n".join(re.findall(r"^ +(.*)", done.stdout, re.M))
    if lesson.needs_p4c and not solution and not shutil.which(COMPILER):
        pytest.skip("this lesson needs p4c")
    findings = lesson.load().check(Work(labs / lesson.folder, solution))
    assert findings
    return "\n".join(fault for finding in findings for fault in finding.faults)


def altered(labs, number, name, old, new):
    """Copy a lesson into `labs`, with one change to its solution."""
    folder = LESSONS[number].folder
    file = shutil.copytree(LABS / folder, labs / folder) / "solution" / name
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
    return file


REASONS = {
    "1": "losing 10.0.0.11 takes 200 writes",
    "2": "no ARP reply for 10.0.128.1",
    "3": "round 64503-64505\nAS64504's 4,000 prefixes still go into the failed link",
    "4": "198.19.0.0/16 hides 198.19.1.0/24: it goes to peer_a instead of peer_b",
    "5": "198.51.100.0/24 from peer_a, port 443: peer_b, instead of peer_a",
    "6": "table tag is missing\ntable backup_group is missing",
    "7": "no ARP reply for 10.0.128.1",
    "8": "peer_a, instead of peer_b",
}


@pytest.mark.parametrize("number", LESSONS)
def test_the_starting_point_fails_for_the_lessons_reason(number):
    assert REASONS[number] in faults(number, solution=False)


@pytest.mark.parametrize("number", LESSONS)
def test_the_solution_passes(number):
    assert faults(number, solution=True) == ""


@pytest.mark.parametrize(
    ("number", "name", "old", "new", "reason"),
    [
        ("1", "fib.py", "if best == dead", "if best != dead", "without 10.0.0.11, 100.64.0.0/24"),
        ("2", "entries.txt", "admit group=1", "admit group=7", "dropped as unknown_group"),
        ("2", "failover.txt", "next_hop=2", "next_hop=1", "peer_a, instead of peer_b"),
        ("3", "inference.py", "**3 * withdrawn_share", "", "although their path is sound"),
        ("4", "chooser.py", "routes[other] != routes[match]", "True", "31.0% miss"),
    ],
)
def test_a_near_miss_fails(tmp_path, number, name, old, new, reason):
    altered(tmp_path, number, name, old, new)
    assert reason in faults(number, solution=True, labs=tmp_path)


@pytest.mark.parametrize(
    ("number", "name", "old", "new", "words"),
    [
        ("2", "failover.txt", "->", "", "line 2: write it as TABLE"),
        ("2", "failover.txt", "group=1", "group=one", "line 2: 'group=one' is not NAME=VALUE"),
        ("2", "failover.txt", "group=1", "group=9", "line 2: "),
        ("2", "failover.txt", "backup_group", "backups", "line 2: .*backups"),
        ("2", "failover.txt", "use_next_hop", "use", "line 2: .*use"),
        ("4", "chooser.py", "key=traffic.get", "key=trafic.get", "line 4: NameError"),
        ("4", "chooser.py", "def choose", "def pick", "it has no function `choose`"),
        ("4", "chooser.py", "return chosen", "return None", "`choose` must return a set"),
        ("4", "chooser.py", "return chosen", "return routes", "`choose` gave 13 prefixes"),
    ],
)
def test_a_slip_is_named_with_its_place(tmp_path, number, name, old, new, words):
    file = altered(tmp_path, number, name, old, new)
    with pytest.raises(InputError, match=f"{re.escape(str(file))}: {words}"):
        faults(number, solution=True, labs=tmp_path)


@pytest.mark.parametrize(("number", "name"), [("2", "entries.txt"), ("4", "chooser.py")])
def test_a_file_may_be_saved_as_windows_does(tmp_path, number, name):
    file = altered(tmp_path, number, name, "\n", "\r\n")
    file.write_bytes(file.read_bytes().decode().encode("utf-16"))
    assert faults(number, solution=True, labs=tmp_path) == ""


def test_without_a_number_the_lessons_are_listed():
    done = run("start", "")
    assert done.returncode == 2
    assert re.findall(r"labs/(\S+)", done.stderr) == sorted(p.name for p in LABS.glob("[0-9]*"))


@pytest.mark.parametrize("number", LESSONS)
def test_every_question_has_its_answer(number):
    folder = LABS / LESSONS[number].folder
    questions = (folder / "README.md").read_text().partition("## Questions")[2]
    answers = (folder / "solution" / "README.md").read_text()
    asked = re.findall(r"^(\d+)\. ", questions, re.M)
    assert asked
    assert asked == re.findall(r"^(\d+)\. ", answers, re.M)
