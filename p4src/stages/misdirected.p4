// A peer that ignores our routes' next hop sends our traffic to the controller's MAC. This gives it
// the router's, for `bridge`. An entry above the peers' exempts what is for the segment itself.
control Misdirected(inout headers_t hdr, in metadata_t meta) {
    DIRECT_COUNTER(misdirected_counter);

    action to_router(mac_t mac) {
        hdr.ethernet.dst = mac;
        misdirected_counter.count();
    }
    action on_segment() { misdirected_counter.count(); }

    table misdirected {
        key = {
            meta.ingress_port : ternary @name("port");
            hdr.ethernet.dst  : ternary @name("mac");
            hdr.ipv4.dst      : ternary @name("dst");
        }
        actions = { to_router; on_segment; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = misdirected_counter;
        size = 2 * MAX_PORTS;
    }

    apply {
        if (hdr.ipv4.isValid()) { misdirected.apply(); }
    }
}
