"""Private network namespaces for tests and benchmarks. They have no route out and no name."""

import ctypes
import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


class Namespace:
    """A namespace with loopback up. It goes when it is closed and its last process has ended."""

    def __init__(self):
        with self._returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            self._descriptor = _current()
            # Otherwise the kernel sends neighbour discovery of its own on every new link.
            ipv6 = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
            if ipv6.exists():
                ipv6.write_text("1")
        self.ip("link set lo up")

    @property
    def path(self):
        """What `ip` takes for its name."""
        return f"/proc/{os.getpid()}/fd/{self._descriptor}"

    @contextmanager
    def _returning(self):
        home = _current()
        try:
            yield
        finally:
            _check(_libc.setns(home, _CLONE_NEWNET))
            os.close(home)

    @contextmanager
    def entered(self):
        """Sockets and processes that this thread makes in here belong to the namespace."""
        with self._returning():
            _check(_libc.setns(self._descriptor, _CLONE_NEWNET))
            yield

    def ip(self, *commands):
        with self.entered():
            subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def veth(self, one, other):
        self.ip(
            f"link add name {one} type veth peer name {other}",
            f"link set dev {one} up",
            f"link set dev {other} up",
        )
        self.wait_until_up(one, other)

    def wait_until_up(self, *interfaces):
        """The kernel starts a link's queue some time after the link is set up."""
        deadline = time.monotonic() + 30
        for interface in interfaces:
            with self.entered():
                while b"state UP" not in subprocess.check_output(["ip", "link", "show", interface]):
                    assert time.monotonic() < deadline, f"{interface} stays down"

    def popen(self, command, **options):
        """Start a process that sees this namespace's interfaces in /sys too, as BMv2 needs."""
        script = 'mount -t sysfs sysfs /sys && exec "$@"'
        with self.entered():
            return subprocess.Popen(
                ["unshare", "--mount", "sh", "-c", script, "sh", *command], **options
            )

    def close(self):
        os.close(self._descriptor)
