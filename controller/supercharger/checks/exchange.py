"""An exchange's config against the pipeline's sizes."""

from collections.abc import Callable, Iterator

from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig, Policy, over
from supercharger.core.dataplane.entries import Table
from supercharger.core.exchange.participants import Participants
from supercharger.core.exchange.tag_form import MASK, form_of
from supercharger.model.five_tuple import port_blocks


def _entries(policy: Policy) -> int:
    return len(port_blocks(policy.src_port)) * len(port_blocks(policy.dst_port))


def problems(config: ExchangeConfig, size_of: Callable[[Table], int]) -> Iterator[Problem]:
    try:
        form_of(config)
    except ValueError as error:
        yield ("exchange", "tag_form"), f"{error}."
    participants = Participants(config)
    firsts = sum(first.bit for first in participants.views.values())
    needed = {
        Table.OUTBOUND_POLICY: sum(_entries(p) for m in participants for p in m.settings.outbound),
        Table.INBOUND_POLICY: sum(
            len(each.ports) * (1 + sum(map(_entries, each.inbound)))
            for each in config.participants
            if each.inbound
        ),
        Table.DIRECT: len(participants.views)
        + sum(
            len(m.settings.ports) * ((m.audience | m.bit) & firsts).bit_count()
            for m in participants
        ),
    }
    for table, entries in needed.items():
        if entries > size_of(table):
            why = over(entries, "entries", size_of(table), f"the table {table}")
            yield ("participant",), f"{why}."


def warnings(config: ExchangeConfig, size_of: Callable[[Table], int]) -> Iterator[str]:
    participants, width = Participants(config), form_of(config).announcers.widths[MASK]
    for participant in participants:
        targets = dict.fromkeys(policy.to for policy in participant.settings.outbound)
        for name in targets:
            if not participants.by_name[name].audience & participant.bit:
                yield (
                    f"{participant.name} has a policy towards {name}, "
                    "which announces nothing to it."
                )
        if len(targets) > width:
            yield (
                f"{participant.name}'s policies have {len(targets)} targets, and a tag can name "
                f"{width}. Where more announce one prefix, some policies do not apply."
            )
    tags = sum(each.max_virtual_next_hops for each in config.participants)
    if tags > size_of(Table.TAG):
        yield (
            f"the participants may have {tags} tags, {tags - size_of(Table.TAG)} more than the "
            "switch holds. Prefixes whose tags it refuses keep their real next hop."
        )
