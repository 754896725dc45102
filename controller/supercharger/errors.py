"""The two errors that reach a user as a message instead of a traceback."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Control characters but for the line break, what reverses text, and bytes in no encoding.
_UNPRINTABLE = re.compile(
    "[\0-\t\v-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class InputError(Exception):
    """A file, flag or config is wrong. The message names the file, the place and the cause."""

    exit_status = 2


class RunError(Exception):
    """The input is fine, but the machine, the switch or another program is in the way."""

    exit_status = 1


def printable(text: str) -> str:
    """With escapes for what a terminal would obey or XML forbids. A file's name can hold any."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


@contextmanager
def exiting_on_error() -> Iterator[None]:
    """For a command's `main`: print either error, and exit with its status."""
    try:
        yield
    except (InputError, RunError) as error:
        print(printable(str(error)), file=sys.stderr)
        sys.exit(error.exit_status)
