"""Runs a module as on a system that is not Linux: `python tests/elsewhere.py MODULE ARGUMENT...`.

It takes away what macOS lacks, and also what Windows lacks.
"""

import importlib
import runpy
import sys
import sysconfig

MODULES = "fcntl grp pty pwd resource termios tty"
NAMES = {
    "os": "eventfd fork geteuid getuid lchown pidfd_open sched_getaffinity sched_setscheduler",
    "select": "epoll poll",
    "signal": "SIGHUP SIGKILL SIGUSR1 pthread_sigmask",
    "socket": "AF_NETLINK AF_PACKET AF_UNIX CMSG_SPACE IP_RECVTTL SO_BINDTODEVICE TCP_MD5SIG",
}

if __name__ == "__main__":
    # The standard library of another system would need none of them.
    for module in "asyncio", "multiprocessing.connection", "subprocess", "tempfile":
        importlib.import_module(module)
    sysconfig.get_config_vars()
    for module, names in NAMES.items():
        for name in names.split():
            vars(importlib.import_module(module)).pop(name, None)
    sys.modules.update(dict.fromkeys(MODULES.split()))
    sys.platform = "darwin"
    del sys.argv[0], sys.path[0]
    runpy.run_module(sys.argv[0], run_name="__main__")
