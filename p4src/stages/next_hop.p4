// Replaces the tag with the next hop's real MAC. The source MAC and the TTL stay as they are.
control NextHop(inout headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(next_hop_counter);

    action send_to(mac_t mac, port_t port) {
        hdr.ethernet.dst = mac;
        meta.egress_port = port;
        meta.u_turn = DropReason.BACK_TO_ROUTER;
        next_hop_counter.count();
    }
    action unknown_next_hop() { meta.drop_reason = DropReason.UNKNOWN_NEXT_HOP; }

    table next_hop {
        key = { meta.next_hop : exact @name("next_hop"); }
        actions = { send_to; @defaultonly unknown_next_hop; }
        const default_action = unknown_next_hop();
        counters = next_hop_counter;
        size = MAX_NEXT_HOPS;
    }

    apply { next_hop.apply(); }
}
