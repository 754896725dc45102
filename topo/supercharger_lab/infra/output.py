"""Makes the lab's folders and files. Under sudo they belong to the user who called it."""

import os
import tempfile
from pathlib import Path

from supercharger.errors import InputError


def folder(path: Path) -> Path:
    """Make the folder if need be, and check that it can be written to."""
    try:
        for each in (*reversed(path.parents), path):
            if not each.exists():
                each.mkdir(exist_ok=True)
                _give_to_user(each)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}.") from None
    return path


def file(path: Path) -> Path:
    """Make an empty file in the place of any earlier one."""
    path.unlink(missing_ok=True)
    path.touch(exist_ok=False)
    _give_to_user(path)
    return path


def _give_to_user(path: Path) -> None:
    # Windows has no `geteuid`, and must get as far as being told that the lab needs Linux.
    if "SUDO_UID" in os.environ and "SUDO_GID" in os.environ and os.geteuid() == 0:
        os.lchown(path, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))
