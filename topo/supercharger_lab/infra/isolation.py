"""Runs a function in network, mount and PID namespaces of its own.

The function is process 1 there. When it ends, for whatever reason, the kernel ends every process
that it started and takes their links and mounts away, so the lab has no clean-up code that could
fail or remove what is not its own. It is killed when its caller dies.
"""

import ctypes
import gc
import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeVar, TypeVarTuple

from supercharger import LAB_PROCESS
from supercharger.errors import InputError, RunError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

RUN = Path("/run/lab")
"""Scratch space that only this lab sees."""

_CLONE_NEWNS = 0x0002_0000
_CLONE_NEWPID = 0x2000_0000
_CLONE_NEWNET = 0x4000_0000
_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15


def run(
    function: Callable[[*Arguments], T], *arguments: *Arguments, interactive: bool = False
) -> T:
    """Return the function's result or raise its error. If interactive, Ctrl-C is the function's.

    Give the arguments here: mypy takes a `partial` that lacks some for a whole call.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    reading, writing = os.pipe()
    caller = os.getpid()
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    keeper = os.fork()
    if keeper == 0:
        os.close(reading)
        _keep(lambda: function(*arguments), os.fdopen(writing, "wb"), caller, interactive)
    try:
        os.close(writing)
        if not interactive:
            signal.signal(signal.SIGINT, on_interrupt)
        with os.fdopen(reading, "rb") as pipe:
            outcome: T | Exception = pickle.load(pipe)
    except EOFError:
        raise RunError("The lab ended without a result.") from None
    finally:
        os.kill(keeper, signal.SIGTERM)
        os.waitpid(keeper, 0)
        signal.signal(signal.SIGINT, on_interrupt)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Sockets that are opened in this block belong to that process's network namespace."""
    with Path("/proc/self/ns/net").open() as ours, Path(f"/proc/{pid}/ns/net").open() as theirs:
        _libc("setns", theirs.fileno(), _CLONE_NEWNET)
        try:
            yield
        finally:
            _libc("setns", ours.fileno(), _CLONE_NEWNET)


def _keep(
    function: Callable[[], object], pipe: BinaryIO, caller: int, interactive: bool
) -> NoReturn:
    """Make the namespaces, start their process 1, and return only once they are empty."""
    try:
        awaited = {signal.SIGTERM}
        signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
        _libc("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != caller:
            os._exit(1)
        try:
            _libc("unshare", _CLONE_NEWNET | _CLONE_NEWNS | _CLONE_NEWPID)
        except OSError as error:
            message = (
                f"The lab cannot make its namespaces: {error.strerror}. It needs root with "
                "CAP_SYS_ADMIN and CAP_NET_ADMIN, which a container has only if it is privileged."
            )
            pickle.dump(RunError(message), pipe)
            pipe.flush()
            os._exit(1)
        first = os.fork()
        if first == 0:
            _libc("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, awaited)
            _be_first(function, pipe, interactive)
        pipe.close()
        if interactive:
            ctypes.CDLL(None).prctl(_PR_SET_NAME, LAB_PROCESS.encode())
        signal.sigwait(awaited)
        os.kill(first, signal.SIGKILL)
        os.waitpid(first, 0)
    finally:
        os._exit(0)


def _be_first(function: Callable[[], object], pipe: BinaryIO, interactive: bool) -> NoReturn:
    try:
        # A handler, unlike SIG_IGN, is not handed down to the programs that the lab starts.
        signal.signal(signal.SIGINT, signal.default_int_handler if interactive else lambda *_: None)
        # A collection would walk the inherited table, and copy its pages in every process.
        gc.freeze()
        try:
            _mount()
            outcome = function()
        except (InputError, RunError) as error:
            outcome = error
        except KeyboardInterrupt:
            outcome = RunError("Interrupted.")
        except Exception:
            outcome = RuntimeError(f"in the lab:\n{traceback.format_exc()}")
        sys.stdout.flush()
        pickle.dump(outcome, pipe)
        pipe.flush()
    finally:
        os._exit(0)


def _mount() -> None:
    # The old /proc and /sys show the machine's processes and interfaces, and not ours.
    for arguments in (
        "--make-rprivate /",
        "-t proc proc /proc",
        "-t sysfs sysfs /sys",
        "-t tmpfs -o mode=755 tmpfs /run",
    ):
        done = subprocess.run(["mount", "-n", *arguments.split()], capture_output=True, text=True)
        if done.returncode:
            raise RunError(f"The lab cannot `mount {arguments}`: {done.stderr.strip()}")
    # FRR drops root, and must still reach its files.
    os.umask(0o022)
    # /tmp itself stays, because the checkout or the output may be there.
    temporary = RUN / "tmp"
    temporary.mkdir(parents=True)
    temporary.chmod(0o1777)
    os.environ["TMPDIR"] = str(temporary)


def _libc(name: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*map(int, arguments)) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def own_tmp() -> list[str]:
    """Mininet's `privateDirs` for a further BMv2, some builds of which take a fixed name in /tmp.

    Nothing can be run from a folder that has been hidden, so from inside /tmp it stays shared.
    """
    return [] if Path.cwd().is_relative_to("/tmp") else ["/tmp"]
