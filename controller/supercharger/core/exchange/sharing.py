"""Who shares tags, and the entries that policies and guards then take."""

from collections import Counter
from collections.abc import Collection
from statistics import median_low

from supercharger.config.exchange import ExchangeConfig
from supercharger.core.dataplane.entries import Table
from supercharger.core.exchange.steering import OUTBOUND
from supercharger.core.exchange.supersets import SEATS
from supercharger.core.exchange.tag_form import form_of

_SIZED = Table.TAG, Table.OUTBOUND_POLICY, Table.OUTBOUND_POLICY6, Table.WITHHELD
SHIPPED = {
    "bmv2": dict(zip(_SIZED, (65_536, 16_384, 16_384, 65_536), strict=True)),
    "tofino": dict(zip(_SIZED, (8_192, 2_048, 512, 16_384), strict=True)),
}
"""`share_tags = "auto"` goes by these, so that a standby and a later run decide alike."""


def sharers(config: ExchangeConfig) -> set[str]:
    """Those with less room for virtual next hops than most have keep to tags of their own."""
    limits, wish = config.tag_limits(), config.exchange.share_tags
    if not wish or not form_of(config).indexed:
        return set()
    least = median_low(limits.values())
    names = {name for name, limit in limits.items() if limit >= least}
    if wish != "auto":
        return names
    room = SHIPPED["tofino" if any(s.target == "tofino" for s in config.switches) else "bmv2"]
    needed = sum(limits.values()) > room[Table.TAG]
    return names if needed and entries(config, names) <= Counter(room) else set()


def entries(config: ExchangeConfig, sharing: Collection[str]) -> Counter[Table]:
    """With one superset each, and no community that withholds."""
    needed, names = Counter[Table](), {each.name for each in config.participants}
    for each in config.participants:
        copies = 1 + SEATS * (each.name in sharing)
        for policy in each.outbound:
            for family in policy.families(each.families):
                needed[OUTBOUND[family]] += copies * policy.entries
        if sharing and each.announce_to is not None:
            hops = sum(len(port.addresses) for port in each.ports)
            needed[Table.WITHHELD] += hops * len(names - {each.name, *each.announce_to})
    return needed
