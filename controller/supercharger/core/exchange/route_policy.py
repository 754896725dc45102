"""What a route server adds to route policy: its own checks, export rules and blackholes."""

from collections import defaultdict
from typing import cast

from supercharger.config.exchange import BLACKHOLE_MAC, ExchangeConfig
from supercharger.core.dataplane.families import tables_of
from supercharger.core.exchange.participants import Participants
from supercharger.core.routing.policy import roles
from supercharger.core.routing.policy.filters import Audience
from supercharger.core.routing.policy.rules import Rule, rules_for
from supercharger.core.routing.site import Site
from supercharger.model.addresses import bits_of, family_of


def install(site: Site, participants: Participants) -> None:
    """Call this again when the participants' settings have changed."""
    owners, config = participants.by_address, cast(ExchangeConfig, site.config)
    # The MAC has no entry in `direct`, so the switch drops what is sent to it.
    for address in config.exchange.blackhole_next_hops:
        answers = tables_of(family_of(address)).shared_responder
        site.tables.put(*answers.slot(bits_of(address)), answers.answer_with(BLACKHOLE_MAC))
    # Another's next hop would send that one traffic it never asked for (RFC 7948, 4.8).
    site.import_policy.sanity.owns = lambda port, hop: owners.get(hop) is owners[port.address]
    alike: dict[tuple[tuple[Rule, ...], int | None], int] = defaultdict(int)
    for participant in participants:
        settings = participant.settings
        rules = rules_for(settings, config.policy, "export_rules")
        otc = config.controller.asn if settings.local_role in roles.SENT_DOWN else None
        if rules or otc:
            alike[rules, otc] |= participant.bit
    site.import_policy.audiences = [Audience(bits, *policy) for policy, bits in alike.items()]
