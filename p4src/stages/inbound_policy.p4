// An exchange: the receiver's choice among its own ports. A policy has entries for each of those
// ports' next hops, which saves looking up whose next hop it is. An entry above them exempts what
// is for the segment itself.
control InboundPolicy(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(inbound_policy_counter);

    action to_port(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        inbound_policy_counter.count();
    }
    // Tofino wants a direct counter run by every action that an entry can have.
    @name("NoAction") action exempt() { inbound_policy_counter.count(); }

    table inbound_policy {
        key = {
            meta.next_hop     : exact   @name("next_hop");
            hdr.ipv4.src      : ternary @name("src");
            hdr.ipv4.dst      : ternary @name("dst");
            hdr.ipv4.protocol : ternary @name("protocol");
            meta.ports        : ternary @name("ports");
            meta.src_port     : ternary @name("src_port");
            meta.dst_port     : ternary @name("dst_port");
        }
        actions = { to_port; exempt; }
        const default_action = exempt();
        counters = inbound_policy_counter;
        size = MAX_INBOUND_ENTRIES;
    }

    apply {
        if (meta.view != NO_VIEW) {
            inbound_policy.apply();
        }
    }
}
