// The stages that differ between the families only in the header that they read. Each is written
// once and included twice. IPv6's names end in 6, which keeps IPv4's short names unique.

#define OF_FAMILY(name) name
#define IP hdr.ipv4
#define IP_PROTOCOL hdr.ipv4.protocol
#include "misdirected.p4"
#include "outbound_policy.p4"
#include "inbound_policy.p4"
#undef OF_FAMILY
#undef IP
#undef IP_PROTOCOL

#define OF_FAMILY(name) name##6
#define IP hdr.ipv6
#define IP_PROTOCOL meta.protocol
#include "misdirected.p4"
#include "outbound_policy.p4"
#include "inbound_policy.p4"
