"""Import and export rules. The first that matches decides, and a route that meets none passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, cast

from supercharger.config.policy import PolicyConfig, RuleConfig
from supercharger.config.policy import Rules as RulesConfig
from supercharger.core.routing.policy.verdicts import UNCHANGED, Changes
from supercharger.model.addresses import Prefix
from supercharger.model.communities import CommunityPattern, fits, parts_of
from supercharger.model.path_patterns import PathPattern
from supercharger.model.prefix_sets import PrefixSet
from supercharger.model.routes import Attributes
from supercharger.model.vrps import RpkiState, Vrps


@dataclass(frozen=True, slots=True)
class Rule:
    name: str
    prefixes: PrefixSet | None
    origins: frozenset[int]
    path: PathPattern | None
    communities: tuple[CommunityPattern, ...]
    rpki: frozenset[RpkiState]
    changes: Changes | None
    """None if it rejects."""

    def fits(self, attributes: Attributes, origin: int) -> bool:
        """As far as that does not depend on the prefix."""
        if self.origins and origin not in self.origins:
            return False
        if self.path and not self.path.matches(attributes.as_path):
            return False
        return not self.communities or any(
            fits(pattern, parts)
            for parts in map(parts_of, attributes.communities + attributes.large_communities)
            for pattern in self.communities
        )

    def shadows(self, later: "Rule") -> bool:
        """True only if it matches every route that the later one does."""
        mine, its = self.communities, later.communities
        return bool(
            (not self.origins or (later.origins and later.origins <= self.origins))
            and (len(self.rpki) in (0, 3) or (later.rpki and later.rpki <= self.rpki))
            and self.path in (None, later.path, _ANY_PATH)
            and (not mine or (its and all(any(fits(m, each) for m in mine) for each in its)))
            and (not self.prefixes or (later.prefixes and self.prefixes.includes(later.prefixes)))
        )


_ANY_PATH = PathPattern.parse("*")


def rule_of(config: RuleConfig, place: str) -> Rule:
    added = cast(list[tuple[int, ...]], list(dict.fromkeys(config.add_communities)))
    changes = Changes(
        config.local_pref,
        config.med,
        config.prepend,
        config.remove_communities,
        tuple(parts[0] << 16 | parts[1] for parts in added if len(parts) == 2),
        tuple(parts for parts in added if len(parts) == 3),
    )
    return Rule(
        config.name or place,
        config.prefixes or config.prefix_file,
        frozenset(config.origin),
        config.path,
        config.communities,
        frozenset(config.rpki),
        (UNCHANGED if changes == UNCHANGED else changes) if config.action == "accept" else None,
    )


def rules_for(
    neighbour: RulesConfig, policy: PolicyConfig, key: Literal["import_rules", "export_rules"]
) -> tuple[Rule, ...]:
    """The neighbour's own come before those for all."""
    return tuple(
        rule_of(config, f"{section}{key}[{number}]")
        for section, owner in (("", neighbour), ("policy.", policy))
        for number, config in enumerate(getattr(owner, key), 1)
    )


def sort_by_rule(
    rules: Sequence[Rule],
    attributes: Attributes,
    origin: int,
    prefixes: Sequence[Prefix],
    vrps: Vrps,
    blackhole: bool = False,
) -> Iterator[tuple[Rule | None, Sequence[Prefix]]]:
    """Each rule with the prefixes that it is the first to match, and None with the rest."""
    for rule in rules:
        if not rule.fits(attributes, origin):
            continue
        matched = rule.prefixes.among(prefixes) if rule.prefixes else prefixes
        if rule.rpki:
            matched = [p for p in matched if vrps.state(p, origin, blackhole) in rule.rpki]
        if matched:
            yield rule, matched
            if len(matched) == len(prefixes):
                return
            prefixes = without(prefixes, matched)
    yield None, prefixes


def without(prefixes: Sequence[Prefix], some: Sequence[Prefix]) -> list[Prefix]:
    taken = set(some)
    return [prefix for prefix in prefixes if prefix not in taken]
