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

// All that is not ARP must be IPv4, since ARP behind a VLAN header would get past ArpGuard.
control Ipv4Guard(in headers_t hdr, inout metadata_t meta) {
    apply {
        if (meta.view != NO_VIEW && !hdr.ipv4.isValid()) {
            meta.drop_reason = DropReason.NOT_IPV4;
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
        if (meta.view != NO_VIEW && hdr.ipv4.isValid()) {
            direct.apply();
        }
    }
}
