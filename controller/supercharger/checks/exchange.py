"""An exchange's config against the pipeline's sizes."""

from collections import Counter
from collections.abc import Iterator, Mapping

from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig, over
from supercharger.config.values import Place
from supercharger.core.dataplane.entries import Table
from supercharger.core.exchange.guards import ND_ENTRIES_A_PORT
from supercharger.core.exchange.participants import Participants
from supercharger.core.exchange.sharing import entries, sharers
from supercharger.core.exchange.steering import INBOUND
from supercharger.core.exchange.tag_form import form_of
from supercharger.core.l2.wiring import on_segment
from supercharger.core.tags.layout import MASK
from supercharger.model.addresses import Family


def _for_family(config: ExchangeConfig, family: Family) -> Counter[Table]:
    needed: Counter[Table] = Counter()
    for each in config.participants:
        inbound = sum(p.entries for p in each.inbound if family in p.families(each.families))
        hops = len(each.ports)
        if family is Family.IPV6:
            hops += sum(port.address6 is not None for port in each.ports)
            with_ipv6 = sum(family in port.addresses for port in each.ports)
            needed[Table.ND_SENDER] += ND_ENTRIES_A_PORT * with_ipv6
        if each.inbound:
            needed[INBOUND[family]] += hops * (len(on_segment(config, family)) + inbound)
    return needed


def needs(config: ExchangeConfig) -> Iterator[tuple[Place, Table, int]]:
    for table in Table.ARP_SENDER, Table.DIRECT, Table.OUTBOUND_POLICY, Table.INBOUND_POLICY:
        yield ("participant",), table, 0


def problems(config: ExchangeConfig, room: Mapping[str, int]) -> Iterator[Problem]:
    if Table.DIRECT not in room:
        return
    sharing: set[str] = set()
    try:
        form_of(config)
        sharing = sharers(config)
    except ValueError as error:
        yield ("exchange", "tag_form"), f"{error}."
    participants = Participants(config)
    firsts = sum(first.bit for first in participants.views.values())
    needed = {
        Table.DIRECT: len(participants.views) * (2 if config.standby else 1)
        + sum(
            len(m.settings.ports) * ((m.audience | m.bit) & firsts).bit_count()
            for m in participants
        ),
    }
    needed |= {table: n for table, n in entries(config, sharing).items() if table in room}
    for family in config.families:
        needed |= _for_family(config, family)
    for table, count in needed.items():
        if count > room[table]:
            why = over(count, "entries", room[table], f"the table {table}")
            yield ("participant",), f"{why}."


def warnings(config: ExchangeConfig, rooms: list[dict[str, int]]) -> Iterator[str]:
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
    tags, size = sum(config.tag_limits().values()), rooms[0][Table.TAG]
    if tags > size and not sharers(config):
        yield (
            f"the participants may have {tags} tags, {tags - size} more than the "
            "switch holds. Prefixes whose tags it refuses keep their real next hop. "
            "See exchange.share_tags."
        )
