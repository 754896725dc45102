// An exchange: the sender's own choice of a participant. Each entry also matches its target's bit
// in the tag, so it applies only to prefixes that the target announces to this sender.
control OutboundPolicy(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(outbound_policy_counter);

    action to_participant(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        meta.steered = true;
        outbound_policy_counter.count();
    }

    table outbound_policy {
        key = {
            meta.router       : exact   @name("router");
            meta.announcers   : ternary @name("announcers");
            meta.steered      : ternary @name("rerouted");
            hdr.ipv4.src      : ternary @name("src");
            hdr.ipv4.dst      : ternary @name("dst");
            hdr.ipv4.protocol : ternary @name("protocol");
            meta.ports        : ternary @name("ports");
            meta.src_port     : ternary @name("src_port");
            meta.dst_port     : ternary @name("dst_port");
        }
        actions = { to_participant; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = outbound_policy_counter;
        size = MAX_OUTBOUND_ENTRIES;
    }

    apply {
        if (meta.view != NO_VIEW) {
            outbound_policy.apply();
        }
    }
}
