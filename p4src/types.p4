// Widths, sizes, headers and metadata that every stage shares.

typedef bit<48> mac_t;
typedef bit<32> ipv4_t;
typedef bit<9>  port_t;
typedef bit<ROUTER_BITS> router_t;
typedef bit<16> view_t;
typedef bit<16> group_t;
typedef bit<16> next_hop_t;

#include "types_ipv6.p4"
#include "types_echo.p4"

// The parser and an action list cannot depend on a constant, so a target defines LINKS.
#ifdef LINKS
const bool WITH_LINKS = true;
#define PAYLOAD_TYPE meta.ether_type
#else
const bool WITH_LINKS = false;
#define PAYLOAD_TYPE hdr.ethernet.ether_type
#endif
#define OPAQUE (WITH_LINKS && meta.opaque)

const mac_t PROBE_MAC = 0x025355504552;  // the sender of the controller's own probes

const router_t NO_ROUTER = 0;
const view_t NO_VIEW = 0;

const bit<16> FLOOD_GROUP = 1;
const bit<16> TWIN_FLOOD_GROUP = 2;  // the ports that are dead on the twin

const bit<3> TO_CONTROLLER = 1;  // a kind of copy: Tofino's mirror type

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_ARP = 0x0806;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;

// What meta.ports can be, apart from 0 for a packet that has none.
const bit<2> PORTS_KNOWN = 1;
const bit<2> PORTS_IN_FIRST_FRAGMENT = 2;
const bit<2> PORTS_HIDDEN = 3;  // and the protocol too, by IPv6's extension headers

// The controller reads one counter per reason, and mirrors these names in core/dataplane/entries.py.
enum bit<8> DropReason {
    NONE = 0,
    UNKNOWN_TAG = 1,              // a router used a tag that it was never given, or an expired one
    FOREIGN_TAG = 2,              // a valid tag, from a port that it was not given to
    UNKNOWN_GROUP = 3,
    UNKNOWN_NEXT_HOP = 4,
    BACK_TO_ROUTER = 5,           // the next hop is on the port that the packet came from
    UNUSED_VIRTUAL_NEXT_HOP = 6,  // ARP for the pool that has no answer
    SAME_PORT = 7,                // a bridged frame whose destination is on its own port
    RUNT = 8,                     // shorter than an Ethernet header
    ACL_DENIED = 9,
    ACL_RATE_LIMITED = 10,
    NO_ROUTE = 11,                // a miss that no prefix matches, or one for a local range
    MISS_RATE_LIMITED = 12,
    PROBE_ANSWER = 13,            // no loss: the end of a probe of one of two switches
    FORGED_ARP = 14,              // a participant spoke for an address or a MAC that is not its own
    NOT_ANNOUNCED = 15,           // neither its tag, nor the MAC of one who announces routes to it
    NOT_IPV4 = 16,                // a participant sent something other than IP and ARP
    LINK_LOCAL = 17,              // LACP, LLDP and the like, which no bridge passes on
    FORGED_ND = 18,               // as FORGED_ARP, or a router advertisement or the like
    INVALID_ND = 19,              // a solicitation for a virtual next hop, with a wrong checksum
    NO_LINK = 20,                 // beside the router: its port and VLAN lead nowhere
    BAD_ECHO = 29                 // an echo with the wrong port, token or TTL
}
const bit<32> DROP_REASONS = 32;

@controller_header("packet_in")
header packet_in_t {
    bit<16> ingress_port;
}

@controller_header("packet_out")
header packet_out_t {
    bit<16> egress_port;
    bit<8>  flood;  // if not 0, every port gets a copy and egress_port is ignored
}

header ethernet_t {
    mac_t   dst;
    mac_t   src;
    bit<16> ether_type;
}

header vlan_t {
    bit<4>  priority;  // with the drop-eligible bit
    bit<12> id;
    bit<16> ether_type;
}

header arp_t {
    bit<16> hardware_type;
    bit<16> protocol_type;
    bit<8>  hardware_length;
    bit<8>  protocol_length;
    bit<16> operation;
    mac_t   sender_mac;
    ipv4_t  sender_ip;
    mac_t   target_mac;
    ipv4_t  target_ip;
}

header ipv4_header_t {
    bit<4>  version;
    bit<4>  ihl;
    bit<8>  tos;
    bit<16> total_length;
    bit<16> identification;
    bit<3>  flags;
    bit<13> fragment_offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    ipv4_t  src;
    ipv4_t  dst;
}

header ipv4_options_t {
    varbit<320> options;
}

// The start of a TCP or UDP header.
header ports_t {
    bit<16> src;
    bit<16> dst;
}

struct headers_t {
    packet_in_t   packet_in;
    packet_out_t  packet_out;
    chosen_t      chosen;
    order_t       order;
    ethernet_t    ethernet;
    vlan_t        vlan;
    arp_t         arp;
    ipv4_header_t ipv4;
    ipv4_options_t ipv4_options;
    ipv6_header_t ipv6;
    extension_t   extension_1;
    bytes_8_t     extension_1_8;
    bytes_16_t    extension_1_16;
    extension_t   extension_2;
    bytes_8_t     extension_2_8;
    bytes_16_t    extension_2_16;
    fragment_t    fragment;
    icmpv6_t      icmpv6;
    nd_t          nd;
    nd_option_t   nd_option;
    ports_t       ports;
    echo_t        echo;
}

// The stages only read and write this. The target's main turns it into the packet's fate.
struct metadata_t {
    @field_list(1)
    port_t     ingress_port;
    router_t   router;
    router_t   asker;     // the router whose miss this is
    view_t     view;      // the same for participants who get routes from the same others
    bit<2>     ports;     // set by the parser, as are the next two, which are 0 unless PORTS_KNOWN
    bit<16>    src_port;
    bit<16>    dst_port;
    bit<8>     protocol;  // of an IPv6 packet, behind its extension headers
    bool       portless;  // the parser has reached that protocol, and it has no ports
    bool       unread_discovery;  // a message of neighbour discovery that is not in hdr.nd
    bool       bad_checksum;      // of hdr.nd
    bool       ipv6_served;
    bit<16>    acl_version;  // the list in force, or 0 if the packet is not to be filtered
    bit<12>    vlan;        // set by the parser, as is the next. Both are 0 without a VLAN header
    bit<4>     priority;
    bit<16>    ether_type;  // behind any VLAN header
    bool       wired;       // it came in at one end of a link, and far_port is the other
    port_t     far_port;
    bool       opaque;      // it is not to be looked into
    bool       from_controller;
    bool       from_twin;
    bool       answered;  // the packet has been turned into an ARP reply or an advertisement
    bool       detoured;  // it is on its way to a miss switch, or back from one
    bool       tagged;
    bit<64>    tag;       // Swift's fields
    bit<48>    announcers;  // an exchange: the superset and its mask
    group_t    group;
    bool       steered;   // a stage has chosen the next hop, so the backup group need not
    @field_list(2)
    next_hop_t next_hop;
    next_hop_t best;      // of the group, as is the next: where it goes if next_hop is dead
    next_hop_t second;
    bool       for_echoes;  // it is an echo or an order
    level_t    level;     // of next_hop, as it was found
    level_t    reset_to;  // if not 0
    level_t    raise_to;  // a level below this rises by one
    bit<32>    now;       // in nanoseconds, and only for echoes
    queue_t    queue;
    bool       diverted;  // it has a next hop, whether there is a tag or not
    bool       flood;
    port_t     egress_port;
    DropReason drop_reason;
    DropReason u_turn;    // the reason to drop it, should egress_port be the port that it came from
    bit<10>    session;   // Tofino takes a mirror session from a field, never from a constant
    bit<16>    order_port;  // and the same goes for what it puts in a copy
}
