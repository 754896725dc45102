"""Debian's StayRTR on loopback, serving a local file."""

import json
import socket
import subprocess
import time

import pytest

from tests.needs import needs_program


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def write_json(path, roas):
    """Each is an AS, a prefix and a max length."""
    rows = [{"asn": f"AS{asn}", "prefix": text, "maxLength": most} for asn, text, most in roas]
    path.with_suffix(".new").write_text(json.dumps({"roas": rows}))
    path.with_suffix(".new").replace(path)


class StayRtr:
    def __init__(self, path, roas, protocol=2):
        needs_program("stayrtr")
        self.path, self.port = path, free_port()
        write_json(path, roas)
        # Without -cache it would download its data.
        self._process = subprocess.Popen(
            [
                *("stayrtr", "-cache", path, "-checktime=false", "-refresh", "1"),
                *("-bind", f"127.0.0.1:{self.port}", "-metrics.addr", ""),
                *("-protocol", str(protocol)),
            ],
            stderr=subprocess.DEVNULL,
        )

    def __enter__(self):
        deadline = time.monotonic() + 60
        while True:
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", self.port)):
                    return self
            if time.monotonic() > deadline or self._process.poll() is not None:
                self.stop()
                pytest.fail("stayrtr does not listen")
            time.sleep(0.02)

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self._process.kill()
        self._process.wait()
