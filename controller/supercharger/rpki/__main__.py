"""Reads a file of VRPs in a process of its own, and writes them as an RTR server would.

Parsing holds the interpreter for seconds, which the controller cannot spare.
"""

import os
import sys
from pathlib import Path

from supercharger.errors import InputError
from supercharger.rpki import files, rtr


def main(path: Path) -> None:
    os.nice(10)
    try:
        vrps = files.read(path)
    except InputError as error:
        sys.exit(str(error))
    sys.stdout.buffer.write(rtr.pdu(rtr.CACHE_RESPONSE))
    sys.stdout.buffer.writelines(map(rtr.announcement, vrps))
    sys.stdout.buffer.write(rtr.pdu(rtr.END_OF_DATA, body=bytes(16)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
