"""The lessons in P4: a student's answers, what needs a compiler, and their networks."""

import json
import re
import shutil

import pytest

from supercharger import pipelines
from supercharger.errors import InputError
from supercharger.pipelines import Pipeline
from supercharger.pipelines.interface import differences, interface
from supercharger_lab.lessons import p4, p4_arp, p4_lab, p4_liveness, p4_tables
from supercharger_lab.lessons.course import LESSONS
from supercharger_lab.lessons.work import Work
from tests.lab.test_prompt import PROMPT, typing_at
from tests.labs.test_lessons import LABS, run
from tests.needs import needs_p4c, needs_switch

MODULES = {"6": p4_tables, "7": p4_arp, "8": p4_liveness}


def answered(labs, number):
    """The starting point, with each TODO replaced by its block of the page of answers."""
    folder = shutil.copytree(LABS / LESSONS[number].folder, labs / number)
    page = (folder / "solution" / "README.md").read_text()
    answers = dict(re.findall(r"^// TODO (\d)\n(.*?)(?=^// TODO|^```)", page, re.M | re.S))
    for file in folder.glob("*.p4"):
        text = re.sub(r"// TODO (\d).*", lambda found: answers.pop(found[1]), file.read_text())
        # As Windows saves it.
        file.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert not answers
    return MODULES[number].pieces(Work(folder))


@needs_p4c
def test_the_printed_answers_complete_the_starting_points(tmp_path):
    program = p4.compiled([piece for number in MODULES for piece in answered(tmp_path, number)])
    assert program.device_config != pipelines.load().device_config
    assert differences(interface(pipelines.load().p4info), program.p4info) == []
    for module in MODULES.values():
        findings = module.examine(p4_lab.bench_for(program))
        assert [str(finding) for finding in findings if not finding.passed] == []


@needs_p4c
def test_a_slip_in_p4_is_named_with_the_students_file_and_line(tmp_path):
    (tmp_path / "levels.p4").write_text("\n\nregister<level_t>(8) all_levels oops;\n")
    with pytest.raises(InputError, match=rf"{re.escape(str(tmp_path))}/levels.p4\(3\)"):
        p4.compiled(p4_liveness.pieces(Work(tmp_path))[:1])


def test_a_reply_with_one_wrong_field_fails():
    shipped = pipelines.load()
    program = json.loads(shipped.device_config)
    for action in program["actions"]:
        action["primitives"] = [
            each
            for each in action["primitives"]
            if not each["parameters"] or each["parameters"][0]["value"] != ["arp", "target_ip"]
        ]
    bench = p4_lab.bench_for(Pipeline(shipped.p4info, json.dumps(program).encode()))
    faults = p4_arp.examine(bench)[0].faults
    assert "for 10.0.128.1, arp.target_ip is 10.0.128.1, instead of 10.0.0.1" in faults


@pytest.mark.parametrize("number", [n for n, lesson in LESSONS.items() if lesson.needs_p4c])
def test_without_p4c_a_lesson_says_so_at_once_and_its_solution_passes(number, monkeypatch):
    monkeypatch.setenv("PATH", "")
    done = run("start", number)
    assert done.returncode == 2
    assert "https://github.com/p4lang/p4c" in done.stderr
    lesson = LESSONS[number]
    assert {each.passed for each in lesson.load().check(Work(LABS / lesson.folder, True))} == {True}


@pytest.mark.parametrize(
    ("number", "switch", "failing"),
    [
        ("6", "embedded", ["peer_a"]),
        ("7", "bmv2", ["peer_a"]),
        ("8", "embedded", ["controller", "peer_a"]),
    ],
)
def test_a_lesson_ends_in_a_failover(number, switch, failing, tmp_path):
    needs_switch(switch)
    command = ["supercharger_lab.lessons", "start", number, "--solution", "--switch", switch]
    with typing_at(*command, "--labs", LABS, cwd=tmp_path) as terminal:
        terminal.type("", PROMPT)
        assert "runs the solution" in terminal.enter("load")
        terminal.type("watch\n", r"12 by peer_a\.")
        terminal.type("q", PROMPT)
        trace = terminal.enter("trace 100.64.0.1")
        assert re.search(r"(?s)hit +tag .*hit +backup_group .*out +port 3 \(peer_a\)", trace)
        for part in failing:
            terminal.enter(f"fail {part}")
        terminal.type("watch\n", r"12 by peer_b\.")
        terminal.type("q", PROMPT)
        if "controller" not in failing:
            assert "out       port 4 (peer_b)" in terminal.enter("trace 100.64.0.1")
        terminal.type("help\n", r"(?s)load +Compile your P4.*trace +Follow.*" + PROMPT)
