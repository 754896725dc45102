import json
import logging
import os
import re
import threading
import warnings
from unittest import mock

import pytest

from supercharger.daemon import logs
from supercharger.daemon.logs import Format, logging_as

log = logging.getLogger("supercharger.test")
FORGERY = 'a\n2030-01-01T00:00:00.000Z ERROR b\r\x1b[2K\u2028\x85\u202e\udc80 "%s" Zürich'


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(logs, "_LAST_LINES_S", 60)


def lines(tmp_path, form, act):
    # pytest's own capture would hand the stray surrogate on to a process that cannot take it.
    with (
        mock.patch.object(logging.getLogger(), "handlers", []),
        (tmp_path / "log").open("wb") as file,
        logging_as(form, file.fileno()),
    ):
        act()
    return (tmp_path / "log").read_text().splitlines()


def fail():
    try:
        raise ValueError(FORGERY)
    except ValueError:
        log.exception("it broke")


def test_users_text_stays_on_its_line(tmp_path):
    [line] = lines(tmp_path, Format.PLAIN, lambda: log.warning("%s is down", FORGERY))
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z WARNING a\\n2030.* Zürich is down", line)
    assert line.isprintable()


def test_no_line_of_a_traceback_passes_for_an_event(tmp_path):
    first, *rest = lines(tmp_path, Format.PLAIN, fail)
    assert first.endswith(" ERROR it broke")
    assert len(rest) > 3
    assert all(line.startswith("  | ") and line.isprintable() for line in rest)


@pytest.mark.filterwarnings("always")
def test_json_has_one_object_a_line(tmp_path):
    def act():
        log.debug("unseen")
        log.info("%s", FORGERY)
        fail()
        warnings.warn("from a library", stacklevel=1)

    said, failure, warning = map(json.loads, lines(tmp_path, Format.JSON, act))
    assert said.pop("time").endswith("Z")
    assert said == {"level": "info", "source": "supercharger.test", "message": FORGERY}
    assert "ValueError" in failure["traceback"]
    assert "from a library" in warning["message"]


def test_a_huge_message_is_cut(tmp_path):
    [line] = lines(tmp_path, Format.PLAIN, lambda: log.info("x" * 10**6))
    assert len(line) < logs.MAX_MESSAGE + 100


@pytest.mark.parametrize("blocking", [True, False])
def test_a_reader_that_stalls_costs_lines_and_is_told_how_many(blocking, monkeypatch):
    monkeypatch.setattr(logs, "MAX_QUEUED_LINES", 50)
    total, read = 400, []
    source, sink = os.pipe()
    os.set_blocking(sink, blocking)
    with os.fdopen(source) as pipe:
        reader = threading.Thread(target=lambda: read.extend(pipe))
        with logging_as(Format.PLAIN, sink):
            for number in range(total):
                log.info("%03000d", number)
            dropped = logs.dropped_lines()
            reader.start()
        os.close(sink)
        reader.join()
    assert dropped > 0
    assert sum(" INFO " in line for line in read) == total - dropped
    assert sum(map(int, re.findall(r"WARNING (\d+) lines were dropped", "".join(read)))) == dropped
