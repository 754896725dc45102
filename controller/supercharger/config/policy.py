"""Route policy and RPKI. See docs/policy.md."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from supercharger.config import prefix_files
from supercharger.config.values import Name, Section, beside_config, from_text, quote
from supercharger.model.addresses import Prefix
from supercharger.model.communities import CommunityPattern, parse_pattern
from supercharger.model.path_patterns import PathPattern
from supercharger.model.prefix_sets import PrefixRange, PrefixSet, parse_exact_prefix
from supercharger.model.routes import BgpRole
from supercharger.model.vrps import RpkiState

RTR_PORT = 323

Check: TypeAlias = Literal[
    "bogon_prefix",
    "bogon_asn",
    "default_route",
    "prefix_length",
    "path_length",
    "first_as",
    "rpki_invalid",
]
Preset: TypeAlias = Literal["standard", "none"]

T = TypeVar("T")


def _listed(value: object) -> object:
    """One value may stand for a list of one."""
    if value == []:
        raise ValueError("an empty list matches nothing: fill it, or leave the key out")
    return value if isinstance(value, list) else [value]


def _texts(value: object, parse: Callable[[str], T], example: str) -> list[T]:
    items: Any = _listed(value)
    for item in items:
        if not isinstance(item, str):
            raise ValueError(f'{quote(item)} must be text in quotes, such as "{example}"')
    return [parse(item) for item in items]


def _prefixes(value: object) -> PrefixSet:
    return PrefixSet(_texts(value, PrefixRange.parse, "192.0.2.0/24 le 28"))


def _prefix_files(value: object, info: ValidationInfo) -> PrefixSet:
    paths = _texts(value, lambda name: beside_config(name, info), "as64500.json")
    return PrefixSet(each for path in paths for each in prefix_files.read(path))


def _path(value: object) -> PathPattern:
    if not isinstance(value, str):
        raise ValueError(f'{quote(value)} must be text in quotes, such as "64500 * 64510"')
    return PathPattern.parse(value)


def _communities(value: object) -> tuple[CommunityPattern, ...]:
    return tuple(_texts(value, parse_pattern, "64496:100"))


def _definite(patterns: tuple[CommunityPattern, ...]) -> tuple[CommunityPattern, ...]:
    if any(None in pattern for pattern in patterns):
        raise ValueError("a community that is added cannot have a *")
    return patterns


# Pydantic 2.7 loses the schema of a dataclass that has a plain validator.
_OPAQUE = GetPydanticSchema(lambda _, handler: handler(Any))
_Word = Annotated[int, Field(ge=0, lt=1 << 32)]
_Communities = Annotated[tuple[CommunityPattern, ...], PlainValidator(_communities)]
_CHANGES = "local_pref", "med", "prepend", "add_communities", "remove_communities"


class RuleConfig(Section):
    name: Name | None = None
    prefixes: Annotated[PrefixSet | None, PlainValidator(_prefixes)] = None
    prefix_file: Annotated[PrefixSet | None, PlainValidator(_prefix_files)] = None
    origin: Annotated[list[_Word], BeforeValidator(_listed)] = Field(default=[])
    path: Annotated[PathPattern | None, _OPAQUE, PlainValidator(_path)] = None
    communities: _Communities = ()
    rpki: Annotated[list[RpkiState], BeforeValidator(_listed)] = Field(default=[])
    action: Literal["accept", "reject"]
    local_pref: _Word | None = None
    med: _Word | None = None
    prepend: Annotated[int, Field(ge=0, le=16)] = 0
    add_communities: Annotated[_Communities, AfterValidator(_definite)] = ()
    remove_communities: _Communities = ()

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.prefixes and self.prefix_file:
            raise ValueError("give prefixes or prefix_file, or write a rule for each")
        for key in _CHANGES if self.action == "reject" else ():
            if key in self.model_fields_set:
                raise ValueError(f"a rule that rejects cannot have {key}")
        return self


class Rules(Section):
    """What `[policy]` has for all neighbours, and each peer or participant for itself."""

    skip_checks: list[Check] = Field(default=[])
    allow_inside: list[Annotated[Prefix, from_text(parse_exact_prefix, "192.0.2.0/24")]] = Field(
        default=[]
    )
    import_rules: list[RuleConfig] = Field(default=[])
    export_rules: list[RuleConfig] = Field(default=[])


class PolicyConfig(Rules):
    preset: Preset = "none"
    max_path_length: Annotated[int, Field(ge=1)] = 32


class NeighbourPolicy(Rules):
    preset: Preset | None = None
    local_role: BgpRole | None = None
    strict_role: bool = False

    @model_validator(mode="after")
    def _strict_about_a_role(self) -> Self:
        if self.strict_role and not self.local_role:
            raise ValueError("strict_role needs a local_role")
        if self.strict_role and getattr(self, "speaker", "") != "builtin":
            raise ValueError('ExaBGP exchanges no roles, so strict_role needs speaker = "builtin"')
        return self

    @property
    def policy(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in POLICY_KEYS}


POLICY_KEYS = frozenset(NeighbourPolicy.model_fields)


def _validator(text: str) -> tuple[str, int]:
    host, port = text, str(RTR_PORT)
    if text.count(":") == 1 or "]:" in text:
        host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    plain = host.isascii() and all(c.isalnum() or c in ".:-_%" for c in host)
    if not (host and plain and port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"{text!r} is not a host and port such as 192.0.2.1:323")
    return host, int(port)


def _file(value: object, info: ValidationInfo) -> Path:
    if not (isinstance(value, str) and value and "\0" not in value):
        raise ValueError(f'{quote(value)} must be a file\'s name in quotes, such as "vrps.json"')
    return beside_config(value, info)


class RpkiConfig(Section):
    validators: list[Annotated[tuple[str, int], from_text(_validator, "192.0.2.1:323")]] = Field(
        default=[]
    )
    file: Annotated[Path | None, PlainValidator(_file)] = None
    expire_s: Annotated[float, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _one_kind_of_source(self) -> Self:
        if bool(self.validators) == bool(self.file):
            raise ValueError("give either validators or a file")
        return self
