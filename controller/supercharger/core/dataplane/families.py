"""The tables that exist once for each address family, with the same fields and actions."""

from typing import NamedTuple

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import Family


class FamilyTables(NamedTuple):
    responder: type[schema.arp_responder | schema.nd_responder]
    segment: type[schema.segment | schema.segment6]
    misdirected: type[schema.misdirected | schema.misdirected6]
    acl: type[schema.acl | schema.acl6]
    acl_peer: type[schema.acl_peer | schema.acl_peer6]
    cache_miss: type[schema.cache_miss | schema.cache_miss6]
    outbound_policy: type[schema.outbound_policy | schema.outbound_policy6]
    inbound_policy: type[schema.inbound_policy | schema.inbound_policy6]
    shared_responder: type[schema.shared_arp | schema.shared_nd]
    miss_table: Table
    responder_table: Table


_IPV4 = FamilyTables(
    schema.arp_responder,
    schema.segment,
    schema.misdirected,
    schema.acl,
    schema.acl_peer,
    schema.cache_miss,
    schema.outbound_policy,
    schema.inbound_policy,
    schema.shared_arp,
    Table.CACHE_MISS,
    Table.ARP_RESPONDER,
)
_IPV6 = FamilyTables(
    schema.nd_responder,
    schema.segment6,
    schema.misdirected6,
    schema.acl6,
    schema.acl_peer6,
    schema.cache_miss6,
    schema.outbound_policy6,
    schema.inbound_policy6,
    schema.shared_nd,
    Table.CACHE_MISS6,
    Table.ND_RESPONDER,
)


def tables_of(family: Family) -> FamilyTables:
    return _IPV6 if family is Family.IPV6 else _IPV4
