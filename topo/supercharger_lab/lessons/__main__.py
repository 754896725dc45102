"""`make lesson` and `make check-lesson`."""

import argparse
import sys
from pathlib import Path
from typing import get_args

from supercharger.errors import InputError, exiting_on_error
from supercharger_lab.infra import isolation, machine, output, switches
from supercharger_lab.lessons import course, p4
from supercharger_lab.lessons.course import Lesson
from supercharger_lab.lessons.work import Work
from supercharger_lab.settings import Settings


def _become_root() -> None:
    machine.become_root(["-m", "supercharger_lab.lessons", *sys.argv[1:]])


def _start(lesson: Lesson, work: Work, switch: switches.SwitchKind) -> int:
    machine.check("tcpdump")
    # This refuses a switch that is not installed.
    switches.command(switch, {})
    logs = output.folder(Path("results", lesson.folder).absolute())
    settings = Settings(switch, logs, lesson.bfd)
    _become_root()
    isolation.run(lesson.load().start, work, settings, interactive=True)
    return 0


def _check(lesson: Lesson, work: Work) -> int:
    if lesson.check_needs_root:
        machine.check()
        _become_root()
    findings = lesson.load().check(work)
    for finding in findings:
        print(finding)
    passed = all(finding.passed for finding in findings)
    print("Passed." if passed else f"Not yet. See {work.folder / 'README.md'}.")
    return 0 if passed else 1


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m supercharger_lab.lessons")
    parser.add_argument("command", choices=("start", "check"))
    parser.add_argument("number", metavar="N")
    parser.add_argument("--solution", action="store_true", help="use the solution's files")
    parser.add_argument("--switch", choices=get_args(switches.SwitchKind))
    parser.add_argument("--labs", type=Path, default=Path("labs"), metavar="FOLDER")
    options = parser.parse_args()
    with exiting_on_error():
        lesson = course.find(options.number)
        work = Work(options.labs / lesson.folder, options.solution)
        if not work.folder.is_dir():
            raise InputError(f"{work.folder}: no such folder. Run this at the top of a checkout.")
        if work.solution and not (work.folder / "solution").is_dir():
            raise InputError(f"{work.folder} came without its solution. Leave out SOLUTION=1.")
        if lesson.needs_p4c and not work.solution:
            p4.require_compiler()
        if options.command == "check":
            return _check(lesson, work)
        return _start(lesson, work, options.switch or switches.default_kind())


if __name__ == "__main__":
    sys.exit(main())
