"""The two errors that reach a user as a message instead of a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(Exception):
    """A file, flag or config is wrong. The message names the file, the place and the cause."""

    exit_status = 2


class RunError(Exception):
    """The input is fine, but the machine, the switch or another program is in the way."""

    exit_status = 1


@contextmanager
def exiting_on_error() -> Iterator[None]:
    """For a command's `main`: print either error, and exit with its status."""
    try:
        yield
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
