// The parser's states for IPv6. They step over two extension headers of up to 32 bytes each, and
// then a fragment header. `Ipv6Transport` marks a packet whose chain is anything more than that.

// What may follow any header of the chain. The parser stops at the kinds that it cannot step over.
#define END_OF_CHAIN \
    PROTOCOL_TCP: ports; \
    PROTOCOL_UDP: ports; \
    PROTOCOL_ICMPV6: icmpv6; \
    UNREAD_HEADERS
#define UNREAD_HEADERS \
    AUTHENTICATION: accept; \
    MOBILITY: accept; \
    HOST_IDENTITY: accept; \
    SHIM6: accept; \
    EXPERIMENT_1: accept; \
    EXPERIMENT_2: accept; \
    default: no_ports;
#define ON_EXTENSION(next) \
    HOP_BY_HOP: next; \
    ROUTING: next; \
    DESTINATION_OPTIONS: next;

state ipv6 {
    packet.extract(hdr.ipv6);
    SUM_UP(hdr.ipv6.src, hdr.ipv6.dst, hdr.ipv6.payload_length, 8w0, hdr.ipv6.next_header);
    transition select(hdr.ipv6.next_header) {
        ON_EXTENSION(extension_1)
        FRAGMENT: fragment;
        PROTOCOL_TCP: ports;
        PROTOCOL_UDP: ports;
        PROTOCOL_ICMPV6: perhaps_nd;
        UNREAD_HEADERS
    }
}

#define EXTENSION(name, next) \
state name { \
    packet.extract(hdr.name); \
    transition select(hdr.name.length) { \
        0: after_##name; \
        1: name##_8; \
        2: name##_16; \
        3: name##_24; \
        default: accept; \
    } \
} \
state name##_8 { packet.extract(hdr.name##_8); transition after_##name; } \
state name##_16 { packet.extract(hdr.name##_16); transition after_##name; } \
state name##_24 { packet.extract(hdr.name##_8); transition name##_16; } \
state after_##name { \
    transition select(hdr.name.next_header) { \
        ON_EXTENSION(next) \
        FRAGMENT: fragment; \
        END_OF_CHAIN \
    } \
}
EXTENSION(extension_1, extension_2)
EXTENSION(extension_2, accept)

state fragment {
    packet.extract(hdr.fragment);
    transition select(hdr.fragment.offset) {
        0: after_first_fragment;
        default: after_later_fragment;
    }
}
state after_first_fragment {
    transition select(hdr.fragment.next_header) {
        ON_EXTENSION(accept)
        FRAGMENT: accept;
        END_OF_CHAIN
    }
}
state after_later_fragment {
    transition select(hdr.fragment.next_header) {
        ON_EXTENSION(accept)
        FRAGMENT: accept;
        PROTOCOL_TCP: later_fragment;
        PROTOCOL_UDP: later_fragment;
        UNREAD_HEADERS
    }
}
state no_ports {
    meta.portless = true;
    transition accept;
}

state icmpv6 {
    packet.extract(hdr.icmpv6);
    transition select(hdr.icmpv6.type) {
        ROUTER_SOLICITATION: unread_discovery;
        ROUTER_ADVERTISEMENT: unread_discovery;
        NEIGHBOUR_SOLICITATION: unread_discovery;
        NEIGHBOUR_ADVERTISEMENT: unread_discovery;
        REDIRECT: unread_discovery;
        default: no_ports;
    }
}
state unread_discovery {
    meta.unread_discovery = true;
    transition no_ports;
}

// `nd` is a solicitation or an advertisement as stations send them: with one option or none.
state perhaps_nd {
    packet.extract(hdr.icmpv6);
    SUM_UP(hdr.icmpv6);
    transition select(hdr.icmpv6.type, hdr.ipv6.payload_length) {
        (NEIGHBOUR_SOLICITATION, ND_BYTES): nd;
        (NEIGHBOUR_ADVERTISEMENT, ND_BYTES): nd;
        (NEIGHBOUR_SOLICITATION, ND_BYTES_WITH_OPTION): nd_with_option;
        (NEIGHBOUR_ADVERTISEMENT, ND_BYTES_WITH_OPTION): nd_with_option;
        (ROUTER_SOLICITATION, _): unread_discovery;
        (ROUTER_ADVERTISEMENT, _): unread_discovery;
        (NEIGHBOUR_SOLICITATION, _): unread_discovery;
        (NEIGHBOUR_ADVERTISEMENT, _): unread_discovery;
        (REDIRECT, _): unread_discovery;
        default: no_ports;
    }
}
state nd {
    packet.extract(hdr.nd);
    SUM_UP(hdr.nd);
    CHECK_SUM(meta.bad_checksum);
    transition no_ports;
}
state nd_with_option {
    packet.extract(hdr.nd);
    packet.extract(hdr.nd_option);
    SUM_UP(hdr.nd);
    SUM_UP(hdr.nd_option);
    CHECK_SUM(meta.bad_checksum);
    transition no_ports;
}
