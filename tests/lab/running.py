"""What the tests that run a lab share."""

import subprocess
import sys
from html.parser import HTMLParser

from supercharger.errors import RunError
from supercharger_lab.infra import machine
from tests.needs import lacks, needs_root

LAB = [sys.executable, "-m", "supercharger_lab"]
# Slow timers and few packets, so that a busy machine is not taken for a failure.
SLOW_BFD = ["--bfd-interval-ms", "300"]
GENTLE = [*SLOW_BFD, "--probe-interval-ms", "50"]


def needs_lab(*programs):
    try:
        machine.check(*programs)
    except RunError as error:
        lacks(str(error))
    needs_root()


def finish(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def page_text(file):
    """What a reader sees of a report, which must have nothing that runs or comes from outside."""
    texts = []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag not in ("script", "link", "a", "b", "iframe", "object")
            for name, value in attributes:
                assert not name.startswith("on")
                assert name != "src" or value.startswith("data:image/")

        def handle_data(self, text):
            texts.append(text)

    Reader().feed(file.read_text(encoding="utf-8"))
    return "\n".join(texts)
