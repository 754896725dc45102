"""The two errors that reach a user as a message instead of a traceback."""


class InputError(Exception):
    """A file, flag or config is wrong. The message names the file, the place and the cause."""


class RunError(Exception):
    """The input is fine, but the machine, the switch or another program is in the way."""
