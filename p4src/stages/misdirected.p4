// A peer that ignores our routes' next hop sends our traffic to the controller's MAC. This gives it
// the router's, for `bridge`. An entry above the peers' exempts what is for the segment itself.
control OF_FAMILY(Misdirected)(inout headers_t hdr, in metadata_t meta) {
    DIRECT_COUNTER(OF_FAMILY(misdirected_counter));

    action OF_FAMILY(to_router)(mac_t mac) {
        hdr.ethernet.dst = mac;
        OF_FAMILY(misdirected_counter).count();
    }
    action OF_FAMILY(on_segment)() { OF_FAMILY(misdirected_counter).count(); }

    table OF_FAMILY(misdirected) {
        key = {
            meta.ingress_port : ternary @name("port");
            hdr.ethernet.dst  : ternary @name("mac");
            IP.dst            : ternary @name("dst");
        }
        actions = { OF_FAMILY(to_router); OF_FAMILY(on_segment); @defaultonly NoAction; }
        const default_action = NoAction();
        counters = OF_FAMILY(misdirected_counter);
        size = OF_FAMILY(MAX_MISDIRECTED_ENTRIES);
    }

    apply { OF_FAMILY(misdirected).apply(); }
}
