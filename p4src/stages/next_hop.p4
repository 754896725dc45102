// Replaces the tag with the next hop's real MAC. The TTL stays as it is, and so does the source
// MAC unless the next hop is on a link.
control NextHop(inout headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(next_hop_counter);

    action send_to(mac_t mac, port_t port) {
        hdr.ethernet.dst = mac;
        meta.egress_port = port;
        meta.u_turn = DropReason.BACK_TO_ROUTER;
        next_hop_counter.count();
    }
#ifdef LINKS
    // The frame may have come from another link, and must look like the router's on this one.
    action send_on_link(mac_t mac, port_t port, mac_t source) {
        hdr.ethernet.dst = mac;
        hdr.ethernet.src = source;
        hdr.ethernet.ether_type = meta.ether_type;
        hdr.vlan.setInvalid();
        meta.egress_port = port;
        next_hop_counter.count();
    }
    action send_on_vlan(mac_t mac, port_t port, mac_t source, bit<12> vlan) {
        hdr.ethernet.dst = mac;
        hdr.ethernet.src = source;
        hdr.ethernet.ether_type = ETHERTYPE_VLAN;
        hdr.vlan.setValid();
        hdr.vlan.priority = meta.priority;
        hdr.vlan.id = vlan;
        hdr.vlan.ether_type = meta.ether_type;
        meta.egress_port = port;
        next_hop_counter.count();
    }
#define ON_LINKS send_on_link; send_on_vlan;
#else
#define ON_LINKS
#endif
    action unknown_next_hop() { meta.drop_reason = DropReason.UNKNOWN_NEXT_HOP; }

    table next_hop {
        key = { meta.next_hop : exact @name("next_hop"); }
        actions = { send_to; ON_LINKS @defaultonly unknown_next_hop; }
        const default_action = unknown_next_hop();
        counters = next_hop_counter;
        size = MAX_NEXT_HOPS;
    }

    apply { next_hop.apply(); }
}
