"""The `supercharger` command."""

import io
import os
import sys
from typing import Any

from supercharger.cli import quick
from supercharger.errors import exiting_on_error


def __getattr__(name: str) -> Any:
    """`app` has all commands, and is built only when it is asked for."""
    if name != "app":
        raise AttributeError(name)
    from supercharger.cli.tree import app

    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            with exiting_on_error():
                if not quick.answered(sys.argv[1:]):
                    __getattr__("app")(prog_name="supercharger")
        finally:
            if sys.stdout:
                sys.stdout.flush()  # At exit a closed pipe could no longer be caught.
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        print("This input needs more memory than the process may have.", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
