"""Warnings about rules that can never match, or that change nothing."""

from collections.abc import Iterator
from typing import Literal

from supercharger.config import Config, Peer
from supercharger.config.policy import PolicyConfig, Rules
from supercharger.core.routing.policy.filters import may_blackhole, preset_for
from supercharger.core.routing.policy.rules import Rule, rules_for


def warnings(config: Config) -> Iterator[str]:
    policy = config.policy
    peers = [each for each in config.neighbours if isinstance(each, Peer)]
    keys: tuple[Literal["import_rules", "export_rules"], ...] = "import_rules", "export_rules"
    for key in keys:
        # A rule for all is dead only if it is so for each, since a neighbour's own come first.
        shared: dict[str, str] | None = None
        for peer in peers:
            rules, own = rules_for(peer, policy, key), len(getattr(peer, key))
            causes = [_dead(config, peer, key, rules, index) for index in range(len(rules))]
            dead = [(rule.name, cause) for rule, cause in zip(rules, causes, strict=True)]
            for name, cause in dead[:own]:
                if cause:
                    yield f"{peer.name}: the rule {name} can never match: {cause}."
            here = {name: cause for name, cause in dead[own:] if cause}
            shared = here if shared is None else {n: c for n, c in shared.items() if n in here}
        for name, cause in (shared or {}).items():
            yield f"the rule {name} can never match: {cause}."
    for peer in peers:
        if peer.local_role and peer.asn == config.controller.asn:
            yield f"{peer.name}: local_role is for eBGP, and this peer is in our AS."
        for rule in rules_for(peer, PolicyConfig(), "export_rules"):
            yield from _idle_export(config, peer, rule)
    if all(peer.asn != config.controller.asn for peer in peers):
        for rule in rules_for(Rules(), policy, "export_rules"):
            if rule.changes and rule.changes.local_pref is not None:
                yield f"the rule {rule.name} sets local_pref, which is not sent to another AS."


def _dead(config: Config, peer: Peer, key: str, rules: tuple[Rule, ...], index: int) -> str | None:
    rule = rules[index]
    if key == "export_rules" and peer.export == "none":
        return 'export is "none"'
    if rule.rpki and "not-found" not in rule.rpki and not config.rpki:
        return "with no [rpki] section, every route is not-found"
    if earlier := next((each for each in rules[:index] if each.shadows(rule)), None):
        return f"{earlier.name} matches all its routes first"
    preset = preset_for(peer, config) if key == "import_rules" else None
    if preset and preset.validates and rule.rpki == {"invalid"}:
        return "the preset has refused invalid routes before it"
    if preset and rule.prefixes and preset.refuses_all(rule.prefixes, may_blackhole(peer, config)):
        return "the preset has refused all its prefixes before it"
    return None


def _idle_export(config: Config, peer: Peer, rule: Rule) -> Iterator[str]:
    internal = peer.asn == config.controller.asn
    if rule.changes and rule.changes.local_pref is not None and not internal:
        yield f"{peer.name}: the rule {rule.name} sets local_pref, which is not sent to another AS."
    if rule.changes and rule.changes.prepend and internal:
        yield f"{peer.name}: the rule {rule.name} prepends, which is not done within our AS."
