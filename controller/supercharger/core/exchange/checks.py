"""An exchange's config against the pipeline's sizes."""

from collections.abc import Callable, Iterator

from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig, Policy, over
from supercharger.core.acl.entries import port_blocks
from supercharger.core.exchange.forms import MASK, form_of
from supercharger.core.exchange.members import Members
from supercharger.core.stages import Table


def _entries(policy: Policy) -> int:
    return len(port_blocks(policy.src_port)) * len(port_blocks(policy.dst_port))


def problems(config: ExchangeConfig, size_of: Callable[[Table], int]) -> Iterator[Problem]:
    try:
        form_of(config)
    except ValueError as error:
        yield ("exchange", "tag_form"), f"{error}."
    members = Members(config)
    firsts = sum(first.bit for first in members.views.values())
    needed = {
        Table.OUTBOUND_POLICY: sum(_entries(p) for m in members for p in m.settings.outbound),
        Table.INBOUND_POLICY: sum(
            len(each.ports) * (1 + sum(map(_entries, each.inbound)))
            for each in config.participants
            if each.inbound
        ),
        Table.DIRECT: len(members.views)
        + sum(len(m.settings.ports) * ((m.audience | m.bit) & firsts).bit_count() for m in members),
    }
    for table, entries in needed.items():
        if entries > size_of(table):
            why = over(entries, "entries", size_of(table), f"the table {table}")
            yield ("participant",), f"{why}."


def warnings(config: ExchangeConfig, size_of: Callable[[Table], int]) -> Iterator[str]:
    members, width = Members(config), form_of(config).announcers.widths[MASK]
    for member in members:
        targets = dict.fromkeys(policy.to for policy in member.settings.outbound)
        for name in targets:
            if not members.by_name[name].audience & member.bit:
                yield f"{member.name} has a policy towards {name}, which announces nothing to it."
        if len(targets) > width:
            yield (
                f"{member.name}'s policies have {len(targets)} targets, and a tag can name "
                f"{width}. Where more announce one prefix, some policies do not apply."
            )
    tags = sum(each.max_virtual_next_hops for each in config.participants)
    if tags > size_of(Table.TAG):
        yield (
            f"the participants may have {tags} tags, {tags - size_of(Table.TAG)} more than the "
            "switch holds. Prefixes whose tags it refuses keep their real next hop."
        )
