"""Puts a list of rules in force, and replaces it without a gap.

Every entry of `acl` has its list's version in its key. A new list is written beside the old one,
where no packet meets it. Once the switches have confirmed all of it, one write to `acl_version`
puts it in force, and only then is the old one removed. So each packet meets one whole list.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from supercharger.core.acl.entries import TABLES, identity, rule_action, slots
from supercharger.core.acl.redirects import Redirects
from supercharger.core.acl.rules import AclRule
from supercharger.core.contracts import Feature
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Key, Slot, Table
from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.dataplane.metadata import RuleMetadata
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Family

IPV4, IPV6 = (schema.acl_version.key(ether_type=family.ether_type) for family in Family)
"""The entries in `acl_version`. IPv6's is there only for a list that has rules for it."""

LINGER_S = 0.2
"""How long a replaced list stays, for packets that had already read its version."""

_LARGEST = 0xFFFF
_LIST_TABLES = Table.ACL_RULE, *TABLES, Table.ACL_VERSION
_ALL = 1 << 62


@dataclass(eq=False)
class _List:
    """A list of rules as the switch has it, or is getting it."""

    version: int = 0
    rules: Sequence[AclRule] | None = ()
    """None for an earlier controller's list, of which only the entries are known."""
    numbers: dict[str, int] = field(default_factory=dict)
    """Each rule's key in `acl_rule`, by its identity."""
    slots: list[Slot] = field(default_factory=list)
    peers: set[Address] = field(default_factory=set)


class Acl(Feature):
    def __init__(self, site: Site) -> None:
        self._tables = site.tables
        self._outbox = site.outbox
        self.peers = Redirects(site)
        self.rules: Sequence[AclRule] = ()
        """What should be in force."""
        self._numbers = IdAllocator(_LARGEST)
        self._current = _List()
        self._draft: _List | None = None
        self._replaced: _List | None = None
        self._replaced_until: float | None = None
        self._job: Iterator[None] | None = None
        """Puts or removes entries, one for each step."""
        self._started = False

    def set_rules(self, rules: Sequence[AclRule]) -> None:
        """Start a change. It may overtake one that is still under way."""
        if tuple(rules) != self.rules:
            self.rules = tuple(rules)
            if not self._started:
                self._draft_at_once()

    @property
    def in_force(self) -> Sequence[AclRule] | None:
        """The rules that packets meet. None if they are an earlier controller's."""
        unconfirmed = self._replaced and self._replaced_until is None
        return (self._replaced if self._replaced and unconfirmed else self._current).rules

    @property
    def changing(self) -> bool:
        return self.in_force is not self.rules

    @property
    def refused(self) -> bool:
        """Whether a switch will not take all of the entries."""
        refused = (slot for reconciler in self._tables.reconcilers for slot in reconciler.refused)
        return any(table in _LIST_TABLES for table, _ in refused)

    def key_of(self, rule: AclRule) -> Key | None:
        """The rule's entry in `acl_rule`, which counts its packets."""
        number = self._number(identity(rule))
        return schema.acl_rule.key(number) if number else None

    # What the engine calls

    def adopt(self, found: Found, now: float) -> None:
        self._drop_draft()
        if chosen := found[Table.ACL_VERSION].get(IPV4):
            self._take_over(found, chosen)
        self._draft_at_once()
        self.peers.adopt(found, self._named_peers())

    def next_hops_changed(self) -> None:
        self.peers.steer()

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        return self.peers.without(dead)

    def written(self, now: float) -> None:
        # Not left to `work`: an empty switch then has the list in force before it forwards.
        self._started = True
        self._confirm(now)

    def tick(self, now: float) -> None:
        if self._tables.connected:
            self._started = True
            self.peers.keep(self._named_peers())
        if self._draft and self.refused:
            stays = (
                "The old list stays in force" if self._current.version else "Nothing is filtered"
            )
            text = f"acl: a switch has no room for the new list, or refuses it. {stays}."
            self._outbox.warn_rarely("acl", text, now)

    def work(self, limit: int, now: float) -> bool:
        if self._job is None:
            self._confirm(now)
            self._job = self._next_job(now)
        return self._run(limit)

    # The steps of a change

    def _run(self, limit: int) -> bool:
        if self._job is None:
            return False
        if sum(1 for _ in islice(self._job, limit)) < limit:
            self._job = None
        return True

    def _next_job(self, now: float) -> Iterator[None] | None:
        if self._draft and self._draft.rules is not self.rules:
            overtaken, self._draft = self._draft, None
            return self._remove(overtaken)
        if self._replaced:
            if self._replaced_until is None or now < self._replaced_until:
                return None
            replaced, self._replaced, self._replaced_until = self._replaced, None, None
            return self._remove(replaced)
        if self._draft is None and self._current.rules is not self.rules and self._settled():
            return self._start_draft()
        return None

    def _settled(self) -> bool:
        """Whether each switch within reach holds exactly the entries that we want of it."""
        reachable = self._tables.reachable
        behind = (reconciler.behind[table] for reconciler in reachable for table in _LIST_TABLES)
        return bool(reachable) and not any(behind)

    def _confirm(self, now: float) -> None:
        if self._job or not (self._replaced or self._draft) or not self._settled():
            return
        if self._replaced and self._replaced_until is None:
            self._replaced_until = now + LINGER_S
            count, entries = len(self._current.rules or ()), len(self._current.slots)
            self._outbox.info(f"acl: {count} rules are in force, in {entries} entries")
        elif self._draft and self._draft.rules is self.rules:
            self._replaced, self._current, self._draft = self._current, self._draft, None
            self.peers.keep(self._named_peers())
            self._put_in_force()

    def _put_in_force(self) -> None:
        version = self._current.version
        choice = schema.acl_version.use_list(version) if version else None
        self._tables.put(Table.ACL_VERSION, IPV4, choice)
        has_ipv6 = any(table is Table.ACL6 for table, _ in self._current.slots)
        self._tables.put(Table.ACL_VERSION, IPV6, choice if has_ipv6 else None)

    def _draft_at_once(self) -> None:
        """Before any switch is written to, so that the list goes out ahead of the other tables."""
        self._drop_draft()
        if self._current.rules is not self.rules:
            self._job = self._start_draft()
            self._run(_ALL)

    def _drop_draft(self) -> None:
        self._run(_ALL)
        if draft := self._draft:
            self._draft = None
            self._job = self._remove(draft)
            self._run(_ALL)

    def _start_draft(self) -> Iterator[None] | None:
        if self._current.rules == self.rules:
            self._current.rules = self.rules
            return None
        self._draft = _List(rules=self.rules)
        return self._write(self._draft, self.rules)

    def _write(self, draft: _List, rules: Sequence[AclRule]) -> Iterator[None]:
        # A switch that has missed changes must not find its version given to another list,
        # even by a later controller. A checksum sees to that better than a count could.
        checksum = 0
        for rule in rules:
            checksum = zlib.crc32(identity(rule).encode(), checksum)
            yield
        if rules:
            draft.version = checksum % _LARGEST + 1
            if draft.version == self._current.version:
                draft.version = draft.version % _LARGEST + 1
        for rule, entries in slots(rules, draft.version):
            if not entries:
                continue
            name = identity(rule)
            number = self._number(name) or self._numbers.take()
            assert number is not None, "the config is checked against the size of the table"
            draft.numbers[name] = number
            self._tables.put(*schema.acl_rule.slot(number), rule_action(rule))
            if rule.peer:
                draft.peers.add(rule.peer)
            action = schema.acl.use_rule(number)
            for slot in entries:
                draft.slots.append(slot)
                self._tables.put(*slot, action)
                yield

    def _remove(self, old: _List) -> Iterator[None]:
        for slot in old.slots:
            self._tables.remove(*slot)
            yield
        for name, number in old.numbers.items():
            if not self._number(name):
                self._tables.remove(*schema.acl_rule.slot(number))
                self._numbers.give_back(number)
            yield

    def _take_over(self, found: Found, chosen: Action) -> None:
        """Keep the list that is in force. Whatever else was being written or removed goes."""
        version = schema.acl_version.list_version_of(chosen)
        entries = {
            (table, key): use
            for table in TABLES
            for key, use in found.get(table, {}).items()
            if schema.acl.read(key).version == version
        }
        actions, numbers = {}, {}
        for number in dict.fromkeys(map(schema.acl.number_of, entries.values())):
            action = schema.acl_rule.get(found, number)
            if not (action and (facts := RuleMetadata.decode(action.metadata))):
                return
            actions[number], numbers[facts.rule] = action, number
        peers = set(filter(None, map(schema.acl_rule.address_of, actions.values())))
        wanted = {
            slot: schema.acl.use_rule(numbers.get(identity(rule), 0))
            for rule, its_slots in slots(self.rules, version)
            for slot in its_slots
        }
        rules = self.rules if wanted == entries else None
        self._current = _List(version, rules, numbers, list(entries), peers)
        self._put_in_force()
        for number, action in actions.items():
            self._numbers.claim(number)
            self._tables.put(*schema.acl_rule.slot(number), action)
        for slot, action in entries.items():
            self._tables.put(*slot, action)

    def _lists(self) -> Iterator[_List]:
        return filter(None, (self._current, self._draft, self._replaced))

    def _number(self, name: str) -> int | None:
        return next((one.numbers[name] for one in self._lists() if name in one.numbers), None)

    def _named_peers(self) -> set[Address]:
        return {peer for one in self._lists() for peer in one.peers}
