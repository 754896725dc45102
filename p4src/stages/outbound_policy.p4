// An exchange: the sender's own choice of a participant. Each entry also matches its target's bit
// in the tag, so it applies only to prefixes that the target announces to this sender.
control OF_FAMILY(OutboundPolicy)(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(OF_FAMILY(outbound_policy_counter));

    action OF_FAMILY(to_participant)(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        meta.steered = true;
        OF_FAMILY(outbound_policy_counter).count();
    }

    table OF_FAMILY(outbound_policy) {
        key = {
            meta.router       : exact   @name("router");
            meta.announcers   : ternary @name("announcers");
            meta.steered      : ternary @name("rerouted");
            IP.src            : ternary @name("src");
            IP.dst            : ternary @name("dst");
            IP_PROTOCOL       : ternary @name("protocol");
            meta.ports        : ternary @name("ports");
            meta.src_port     : ternary @name("src_port");
            meta.dst_port     : ternary @name("dst_port");
        }
        actions = { OF_FAMILY(to_participant); @defaultonly NoAction; }
        const default_action = NoAction();
        counters = OF_FAMILY(outbound_policy_counter);
        size = OF_FAMILY(MAX_OUTBOUND_ENTRIES);
    }

    apply { OF_FAMILY(outbound_policy).apply(); }
}
