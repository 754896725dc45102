"""What differs between two configs."""

from collections.abc import Iterator, Set

from pydantic import BaseModel

from supercharger.config.checks import Problem

RESTART = "changing this takes a restart, which forwarding outlasts."
SESSION_KEYS = {"bfd", "echo", "password", "password_file", "hold_time_s"}
"""Any neighbour's keys that can change while the controller runs."""


def differences(
    old: BaseModel, new: BaseModel, live: Set[str], *place: str | int
) -> Iterator[Problem]:
    """The keys of a section that have changed, other than the `live` ones."""
    for name, field in type(old).model_fields.items():
        if name not in live and getattr(old, name) != getattr(new, name):
            yield (*place, field.alias or name), RESTART
