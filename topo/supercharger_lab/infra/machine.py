"""What the lab needs from the machine, and how it gets root."""

import importlib.util
import os
import shlex
import shutil
import site
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from supercharger.errors import RunError

FRR = Path("/usr/lib/frr")

_PACKAGES = {
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "bridge": "iproute2",
    "ethtool": "ethtool",
    "unshare": "util-linux",
    "mount": "mount",
    **{str(FRR / daemon): "frr" for daemon in ("zebra", "bgpd", "bfdd")},
}
_OTHER_PACKAGES = {"bird": "bird2", "vtysh": "frr"}


def check(*also: str) -> None:
    """Name all that is missing, before a password is asked for.

    `also` names further programs.
    """
    if not sys.platform.startswith("linux"):
        raise RunError(
            "The lab needs Linux, for its network namespaces: use a Debian or Ubuntu machine, "
            "real or virtual. `supercharger replay`, `plan` and `classify` work here."
        )
    # An ordinary user's PATH leaves these out, and root will need them.
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    tools = _PACKAGES | {tool: _OTHER_PACKAGES.get(tool, tool) for tool in also}
    missing = sorted({package for tool, package in tools.items() if not shutil.which(tool)})
    if missing:
        raise RunError(
            f"The lab needs these system packages: {', '.join(missing)}. "
            "`make setup` installs them in a checkout. Elsewhere, on Debian or Ubuntu:\n"
            f"  sudo apt-get install --no-install-recommends {' '.join(missing)}"
        )
    if not all(map(importlib.util.find_spec, ("mininet", "distutils"))):
        raise RunError(
            "The lab needs the Python packages of the extra `lab`. `make setup` installs them in "
            f"a checkout. Elsewhere:\n  {shlex.quote(sys.executable)} -m pip install "
            "mininet setuptools"
        )


def become_root(python_arguments: Sequence[str]) -> None:
    """Return if we are root. Otherwise start again under sudo, as Python with these arguments."""
    if os.geteuid() == 0:
        return
    if not _can_sudo():
        raise RunError(
            "The lab needs root to make its network namespaces, and sudo is missing or cannot "
            "ask for a password here. Run it as root. `supercharger replay` needs no root."
        )
    print("The lab needs root to make its network namespaces: using sudo.", file=sys.stderr)
    # PATH decides which switch runs. Bytecode that root wrote would litter the user's checkout.
    environment = [f"PATH={os.environ['PATH']}", "PYTHONDONTWRITEBYTECODE=1"]
    # Root has another home, and would not find what `pip install --user` has installed.
    if site.ENABLE_USER_SITE:
        environment.append(f"PYTHONUSERBASE={site.getuserbase()}")
    if "PYTHONPATH" in os.environ:
        environment.append(f"PYTHONPATH={os.environ['PYTHONPATH']}")
    os.execvp("sudo", ["sudo", "env", *environment, sys.executable, *python_arguments])


def _can_sudo() -> bool:
    if not shutil.which("sudo"):
        return False
    if os.isatty(0):
        return True
    return subprocess.run(["sudo", "-n", "true"], capture_output=True).returncode == 0
