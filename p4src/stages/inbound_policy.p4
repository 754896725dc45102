// An exchange: the receiver's choice among its own ports. A policy has entries for each of those
// ports' next hops, which saves looking up whose next hop it is. An entry above them exempts what
// is for the segment itself.
control OF_FAMILY(InboundPolicy)(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(OF_FAMILY(inbound_policy_counter));

    action OF_FAMILY(to_port)(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        OF_FAMILY(inbound_policy_counter).count();
    }
    // Tofino wants a direct counter run by every action that an entry can have.
    @name("NoAction") action exempt() { OF_FAMILY(inbound_policy_counter).count(); }

    table OF_FAMILY(inbound_policy) {
        key = {
            meta.next_hop     : exact   @name("next_hop");
            IP.src            : ternary @name("src");
            IP.dst            : ternary @name("dst");
            IP_PROTOCOL       : ternary @name("protocol");
            meta.ports        : ternary @name("ports");
            meta.src_port     : ternary @name("src_port");
            meta.dst_port     : ternary @name("dst_port");
        }
        actions = { OF_FAMILY(to_port); exempt; }
        const default_action = exempt();
        counters = OF_FAMILY(inbound_policy_counter);
        size = OF_FAMILY(MAX_INBOUND_ENTRIES);
    }

    apply { OF_FAMILY(inbound_policy).apply(); }
}
