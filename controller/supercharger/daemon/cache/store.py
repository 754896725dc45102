"""The file in which a router's entries outlive the controller. docs/state.md has its format."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from supercharger.config import Config
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    format_address,
    format_prefix,
    parse_address,
    parse_prefix,
    prefix_family,
)
from supercharger.textfile import read_text

Entry: TypeAlias = tuple[Prefix, Address | None]

HEADER = "supercharger cache 1"
_LARGEST_FILE = 256 << 20
_HOLE = "switch"


def path_for(config: Config, router: Address) -> Path:
    """In systemd's StateDirectory, or else beside the control socket. `router` names the family."""
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    name = f"cache-{format_address(config.controller.address)}-{format_address(router)}.txt"
    return Path(folder or Path(config.controller.control_socket).parent) / name


def save(path: Path, entries: Iterable[Entry]) -> None:
    """A crash leaves the old file or the new one, whole."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with draft.open("x", encoding="ascii") as file:
        file.write(f"{HEADER}\n")
        for prefix, next_hop in entries:
            way = _HOLE if next_hop is None else format_address(next_hop)
            file.write(f"{format_prefix(prefix)} {way}\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def load(path: Path, family: Family = Family.IPV4) -> list[Entry]:
    if not os.access(path, os.F_OK):
        return []
    header, *lines = read_text(path, _LARGEST_FILE).splitlines() or [""]
    if header.split() != HEADER.split():
        raise InputError(f"{path}: line 1: this release reads only the format {HEADER!r}")
    entries: list[Entry] = []
    for number, line in enumerate(lines, 2):
        if not line.strip():
            continue
        try:
            text, way = line.split()
            prefix = parse_prefix(text)
            if prefix == family.default_route or prefix_family(prefix) is not family:
                raise ValueError(text)
            entries.append((prefix, None if way == _HOLE else parse_address(way)))
        except ValueError:
            raise InputError(f"{path}: line {number}: not a prefix and a next hop") from None
    return entries
