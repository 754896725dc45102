// The parser's states from the Ethernet header on. A target includes them inside its parser.

state ethernet {
    packet.extract(hdr.ethernet);
    transition select(hdr.ethernet.ether_type) {
        ETHERTYPE_IPV4: ipv4;
        ETHERTYPE_IPV6: ipv6;
        ETHERTYPE_ARP: arp;
#ifdef LINKS
        ETHERTYPE_VLAN: vlan;
#endif
        default: accept;
    }
}
#ifdef LINKS
state vlan {
    packet.extract(hdr.vlan);
    meta.vlan = hdr.vlan.id;
    meta.priority = hdr.vlan.priority;
    transition select(hdr.vlan.ether_type) {
        ETHERTYPE_IPV4: ipv4;
        ETHERTYPE_IPV6: ipv6;
        ETHERTYPE_ARP: arp;
        default: accept;
    }
}
#endif
state ipv4 {
    packet.extract(hdr.ipv4);
    transition select(hdr.ipv4.ihl) {
        5: transport;
        4: accept;
        0 &&& 0b1100: accept;
        default: ipv4_options;
    }
}
state ipv4_options {
    packet.extract(hdr.ipv4_options, (bit<32>) (hdr.ipv4.ihl - 5) << 5);
    transition transport;
}
state transport {
    transition select(hdr.ipv4.protocol, hdr.ipv4.fragment_offset) {
        (PROTOCOL_TCP, 0): ports;
        (PROTOCOL_UDP, 0): ports;
        (PROTOCOL_TCP, _): later_fragment;
        (PROTOCOL_UDP, _): later_fragment;
        default: accept;
    }
}
state ports {
    packet.extract(hdr.ports);
    meta.ports = PORTS_KNOWN;
    meta.src_port = hdr.ports.src;
    meta.dst_port = hdr.ports.dst;
    transition select(hdr.ports.src, hdr.ports.dst) {
        (ECHO_SOURCE_PORT, ECHO_PORT): maybe_echo;
        default: accept;
    }
}
state later_fragment {
    meta.ports = PORTS_IN_FIRST_FRAGMENT;
    transition accept;
}
state arp {
    packet.extract(hdr.arp);
    transition accept;
}
#include "parser_ipv6.p4"
#include "parser_echo.p4"
