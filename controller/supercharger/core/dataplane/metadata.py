"""What an entry carries in P4Runtime's `metadata`: a version byte, then a JSON object.

Each kind has a class, whose fields are the object's keys in their order. See docs/state.md.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Self, TypeAlias

from pydantic import BeforeValidator, TypeAdapter, ValidatorFunctionWrapHandler, WrapValidator

from supercharger.core.dataplane.entries import Action, Meter
from supercharger.model.addresses import Address, Mac, format_address, parse_address

VERSION = 1

_to_json = json.JSONEncoder(separators=(",", ":")).encode


def write(**facts: object) -> bytes:
    return bytes([VERSION]) + _to_json(facts).encode()


def version(stored: bytes) -> int:
    """0 for what no release of ours has written."""
    return stored[0] if stored[1:2] == b"{" else 0


def stored(action: Action) -> bytes:
    """A meter is stored too: hardware rounds its rates, so they cannot be read back to compare."""
    if action.meter is None:
        return action.metadata
    return write(**json.loads(action.metadata[1:] or "{}"), meter=action.meter)


def restored(action: Action, found: bytes) -> Action:
    """The action that `stored` gives these bytes for."""
    if b'"meter":[' in found and (metered := _Metered.decode(found)):
        rest = {name: value for name, value in json.loads(found[1:]).items() if name != "meter"}
        return action._replace(metadata=write(**rest) if rest else b"", meter=metered.meter)
    return action._replace(metadata=found)


def _or_none(value: object, check: ValidatorFunctionWrapHandler) -> object:
    try:
        return check(value)
    except ValueError:
        return None


_DISPENSABLE = WrapValidator(_or_none)
"""The entry is still ours if this field cannot be understood."""

_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)

_WrittenAddress = Annotated[Address, BeforeValidator(lambda text: parse_address(str(text)))]

StoredDetour: TypeAlias = tuple[int, int, int, int]
"""Its depth, the link's two ASes, and the backup."""


class _Metadata:
    def encode(self) -> bytes:
        return write(**{name: value for name, value in vars(self).items() if value is not None})

    @classmethod
    def decode(cls, stored: bytes) -> Self | None:
        """None if the entry is not ours. Nothing else decides that from an entry's bytes."""
        try:
            facts: Self = _adapter(cls).validate_json(stored[1:])
        except ValueError:
            return None
        return facts if version(stored) == VERSION else None


@dataclass
class _Metered(_Metadata):
    meter: Meter


@dataclass
class AddressMetadata(_Metadata):
    """In `next_hop` and `bridge`: an address of the entry's MAC."""

    address: _WrittenAddress
    address6: Annotated[_WrittenAddress | None, _DISPENSABLE] = None
    """In `bridge`, if the MAC has an address in each family."""

    def encode(self) -> bytes:
        return write(**{key: format_address(a) for key, a in vars(self).items() if a is not None})


@dataclass
class LinkMetadata(_Metadata):
    """In `link`, for the router's side: what is known of the router there."""

    router_mac: Mac | None = None
    router_addresses: Sequence[_WrittenAddress] = ()

    def encode(self) -> bytes:
        addresses = [format_address(each) for each in self.router_addresses]
        return write(router_mac=self.router_mac, router_addresses=addresses)


@dataclass
class GroupMetadata(_Metadata):
    hops: Sequence[int]
    """Their numbers, the preferred first."""


@dataclass(kw_only=True)
class TagMetadata(_Metadata):
    widths: list[int] | None = None
    """Of the tag's fields. An exchange has them in `ParticipantMetadata`."""
    detours: Sequence[StoredDetour]
    """Each names its backup by number."""


@dataclass
class RestingMetadata(_Metadata):
    """In `arp_responder`: the tag that a resting address last had."""

    was: Mac
    meant: Annotated[
        tuple[tuple[Address, ...], tuple[StoredDetour, ...], int] | None, _DISPENSABLE
    ] = None
    """Its next hops and detours, by address, and its announcers."""


@dataclass
class RerouteMetadata(_Metadata):
    link: tuple[int, int]
    peers: Sequence[tuple[Address, int, int]] | None = None
    """Each with its prefixes over the link and in all. None if everyone's traffic is moved."""
    hops: Sequence[Address] | None = None
    """The third-party next hops among that traffic's."""


@dataclass
class RuleMetadata(_Metadata):
    rule: str
    """A hash, by which an ACL rule keeps its number and counter."""


@dataclass
class ParticipantMetadata(_Metadata):
    """In `port_role`, for a participant's first port: who it is, and how to read its tags."""

    asn: int
    form: Annotated[list[int] | None, _DISPENSABLE] = None
    sets: Annotated[list[list[int]] | None, _DISPENSABLE] = None
