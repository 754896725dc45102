"""Runs `supercharger` as a user would."""

import json
import subprocess
import sys


def supercharger(*arguments, **keys):
    command = [sys.executable, "-m", "supercharger", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **keys)


def answer(*arguments):
    done = supercharger(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments):
    done = supercharger(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert "Traceback" not in done.stderr
    return done.stderr
