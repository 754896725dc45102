import os
import subprocess
import sys
from pathlib import Path

import pytest

from supercharger_lab.infra import cores
from tests.lab.running import finish, needs_lab
from tests.needs import needs_real_time

IN_A_LAB = """
from supercharger_lab.infra import isolation
from tests.lab.test_cores import place_three_threads
isolation.run(place_three_threads)
"""


def place_three_threads():
    hardware, other = (subprocess.Popen(["sleep", "60"]).pid for _ in range(2))
    os.sched_setscheduler(hardware, os.SCHED_RR, os.sched_param(1))
    Path("/proc/self/comm").write_text(cores.FIB_WRITER)
    every = os.sched_getaffinity(0)
    with cores.fib_apart():
        assert not os.sched_getaffinity(0) & os.sched_getaffinity(hardware)
        assert os.sched_getaffinity(other) == every
        late = subprocess.Popen(["sleep", "60"]).pid
    assert [os.sched_getaffinity(each) for each in (0, hardware, other, late)] == [every] * 4


def test_the_fib_writer_and_real_time_threads_share_no_core_during_a_load():
    needs_lab()
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    needs_real_time()
    finish([sys.executable, "-c", IN_A_LAB], cwd=Path(__file__).parents[2])


def test_no_thread_is_moved_from_outside_a_lab():
    with pytest.raises(AssertionError, match="namespaces"), cores.fib_apart():
        pass
