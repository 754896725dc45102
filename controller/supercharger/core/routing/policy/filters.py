"""One neighbour's import policy: its role, then the preset, then the rules."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from supercharger.config import Config, Peer
from supercharger.core.routing.policy import roles
from supercharger.core.routing.policy.preset import Preset
from supercharger.core.routing.policy.rules import Rule, rules_for, sort_by_rule, without
from supercharger.core.routing.policy.verdicts import ACCEPTED, UNCHANGED, Changes, Verdict
from supercharger.model.addresses import Prefix
from supercharger.model.routes import BLACKHOLE, Attributes
from supercharger.model.vrps import RpkiState, Vrps, origin_of

Judged: TypeAlias = Iterable[tuple[Verdict, Sequence[Prefix]]]


class Audience(NamedTuple):
    """An exchange's participants that have the same export policy."""

    participants: int
    rules: tuple[Rule, ...]
    otc: int | None


def preset_for(peer: Peer, config: Config) -> Preset | None:
    policy = config.policy
    if (peer.preset or policy.preset) == "none":
        return None
    skipped = {*policy.skip_checks, *peer.skip_checks}
    if peer.asn == config.controller.asn or peer.local_role == "rs-client":
        skipped.add("first_as")
    return Preset(peer.asn, skipped, policy.max_path_length)


def may_blackhole(peer: Peer, config: Config) -> bool:
    """From anyone else, the community would only be a way to slip a longer prefix through."""
    return config.role == "exchange" or peer.local_role == "provider"


class ImportFilter:
    def __init__(self, peer: Peer, config: Config, audiences: Sequence[Audience]) -> None:
        policy, self._own_asn = config.policy, config.controller.asn
        self._asn, self._role, self._audiences = peer.asn, peer.local_role, audiences
        self._preset = preset_for(peer, config)
        self._rules = rules_for(peer, policy, "import_rules")
        self._otc = peer.asn if self._role in roles.LEARNED_FROM_ABOVE else None
        self._passed = Verdict(changes=Changes(otc=self._otc)) if self._otc else ACCEPTED
        self._may_blackhole = may_blackhole(peer, config)
        self.idle = not (self._preset or self._rules or self._role or audiences)

    def state(self, attributes: Attributes, prefix: Prefix, vrps: Vrps) -> RpkiState:
        blackhole = self._may_blackhole and BLACKHOLE in attributes.communities
        return vrps.state(prefix, origin_of(attributes.as_path, self._own_asn), blackhole)

    def export_rule(
        self, accepted: Attributes, prefix: Prefix, participant: int, vrps: Vrps
    ) -> Rule | None:
        rules = next((a.rules for a in self._audiences if a.participants & participant), ())
        origin = origin_of(accepted.as_path, self._own_asn)
        blackhole = BLACKHOLE in accepted.communities
        return next(sort_by_rule(rules, accepted, origin, [prefix], vrps, blackhole))[0]

    def judge(self, attributes: Attributes, prefixes: Sequence[Prefix], vrps: Vrps) -> Judged:
        path, preset = attributes.as_path, self._preset
        if attributes.otc is not None and roles.is_leak(self._role, self._asn, attributes.otc):
            return ((Verdict("route_leak"), prefixes),)
        origin = origin_of(path, self._own_asn)
        blackhole = self._may_blackhole and BLACKHOLE in attributes.communities
        refused = None
        if preset:
            if check := preset.refuses_path(path):
                return ((Verdict(check), prefixes),)
            refused = preset.refused(prefixes, origin, vrps, blackhole)
        if not (refused or self._rules or self._audiences):
            return ((self._passed, prefixes),)
        judged: dict[Verdict, list[Prefix]] = defaultdict(list)
        if refused:
            for prefix, reason in refused.items():
                judged[Verdict(reason)].append(prefix)
            prefixes = without(prefixes, list(refused))
        if prefixes:
            for verdict, some in self._by_rules(attributes, origin, prefixes, vrps, blackhole):
                judged[verdict] += some
        return judged.items()

    def _by_rules(
        self,
        attributes: Attributes,
        origin: int,
        prefixes: Sequence[Prefix],
        vrps: Vrps,
        blackhole: bool,
    ) -> Iterator[tuple[Verdict, Sequence[Prefix]]]:
        for rule, some in sort_by_rule(self._rules, attributes, origin, prefixes, vrps, blackhole):
            if rule and rule.changes is None:
                yield Verdict("rule", rule.name), some
                continue
            changes = _changes(rule, self._otc)
            accepted = attributes
            if self._audiences and changes != UNCHANGED:
                accepted = changes.applied_to(attributes)
            parts = [(Verdict(changes=changes), some)]
            # Export rules are met here, once for each route, so that who may use a route does not
            # depend on its prefix, and one whom it is withheld from gets the next best.
            for audience in self._audiences:
                parts = [
                    (_exported(verdict, audience, met), fewer)
                    for verdict, these in parts
                    for met, fewer in sort_by_rule(
                        audience.rules, accepted, origin, these, vrps, blackhole
                    )
                ]
            yield from ((ACCEPTED if one == ACCEPTED else one, these) for one, these in parts)


def _changes(rule: Rule | None, otc: int | None) -> Changes:
    changes = rule.changes if rule and rule.changes else UNCHANGED
    return changes._replace(otc=otc) if otc else changes


def _exported(verdict: Verdict, audience: Audience, rule: Rule | None) -> Verdict:
    if rule and rule.changes is None:
        return verdict._replace(withheld=verdict.withheld | audience.participants)
    if (changes := _changes(rule, audience.otc)) == UNCHANGED:
        return verdict
    return verdict._replace(exports=(*verdict.exports, (audience.participants, changes)))
