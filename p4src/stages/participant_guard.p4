// An exchange: participants do not trust each other, so this limits what comes from their ports.

// A participant speaks ARP for its own address alone.
control ArpGuard(in headers_t hdr, inout metadata_t meta) {
    action forged_arp() { meta.drop_reason = DropReason.FORGED_ARP; }

    table arp_sender {
        key = {
            meta.ingress_port  : exact @name("port");
            hdr.arp.sender_ip  : exact @name("address");
            hdr.arp.sender_mac : exact @name("mac");
        }
        actions = { NoAction; @defaultonly forged_arp; }
        const default_action = forged_arp();
        size = 2 * MAX_PORTS;
    }

    apply {
        if (meta.view != NO_VIEW) {
            arp_sender.apply();
        }
    }
}

// The same for neighbour discovery. The entries are ternary, because a participant may have any
// link-local address that is not known to be another's.
control NdGuard(in headers_t hdr, inout metadata_t meta) {
    ipv6_t address;
    mac_t  mac;

    action forged_nd() { meta.drop_reason = DropReason.FORGED_ND; }

    table nd_sender {
        key = {
            meta.ingress_port : ternary @name("port");
            address           : ternary @name("address");
            mac               : ternary @name("mac");
        }
        actions = { NoAction; forged_nd; }
        const default_action = forged_nd();
        size = MAX_ND_SENDERS;
    }

    apply {
        // A solicitation without a source tests an address that the sender is about to take.
        if (hdr.icmpv6.type == NEIGHBOUR_SOLICITATION && hdr.ipv6.src[127:112] != 0) {
            address = hdr.ipv6.src;
        } else {
            address = hdr.nd.target;
        }
        if (hdr.nd_option.isValid() && (hdr.nd_option.type == SOURCE_MAC_OPTION
                || hdr.nd_option.type == TARGET_MAC_OPTION)) {
            mac = hdr.nd_option.mac;
        } else {
            mac = hdr.ethernet.src;
        }
        if (meta.view != NO_VIEW) {
            nd_sender.apply();
        }
    }
}

// All else must be IP, since ARP behind a VLAN header would get past ArpGuard. Nor may it be
// neighbour discovery that NdGuard has not seen, or hide whether it is (RFC 7113).
control IpGuard(in headers_t hdr, inout metadata_t meta) {
    apply {
        if (meta.view != NO_VIEW && !hdr.ipv4.isValid()) {
            if (!meta.ipv6_served) {
                meta.drop_reason = DropReason.NOT_IPV4;
            } else if (hdr.ipv6.hop_limit == ON_LINK
                    && (meta.unread_discovery || meta.ports == PORTS_HIDDEN)) {
                meta.drop_reason = DropReason.FORGED_ND;
            }
        }
    }
}

// Without a tag of its own, it reaches only the controller and those who announce routes to it.
control DirectGuard(in headers_t hdr, inout metadata_t meta) {
    action to_announcer(next_hop_t next_hop) {
        meta.diverted = true;
        meta.next_hop = next_hop;
    }
    action not_announced() { meta.drop_reason = DropReason.NOT_ANNOUNCED; }

    table direct {
        key = {
            meta.view        : exact @name("view");
            hdr.ethernet.dst : exact @name("mac");
        }
        actions = { to_announcer; NoAction; @defaultonly not_announced; }
        const default_action = not_announced();
        size = MAX_DIRECT_ENTRIES;
    }

    apply {
        if (meta.view != NO_VIEW && meta.drop_reason == DropReason.NONE) {
            direct.apply();
        }
    }
}

// Nor does any tag or real MAC take it to one who withholds all its routes from it.
control WithheldGuard(inout metadata_t meta) {
    action not_heard() { meta.drop_reason = DropReason.NOT_ANNOUNCED; }

    table withheld {
        key = {
            meta.router   : exact @name("router");
            meta.next_hop : exact @name("next_hop");
        }
        actions = { not_heard; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_DIRECT_ENTRIES;
    }

    apply { withheld.apply(); }
}
