// Swift. Each rule matches a failed AS link's code and one backup at one depth of the tag, and
// sends the packet to that backup. The table is empty while no link has failed.
control FastReroute(inout metadata_t meta) {
    DIRECT_COUNTER(fast_reroute_counter);

    action reroute(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        meta.steered = true;
        fast_reroute_counter.count();
    }

    table fast_reroute {
        key = { meta.tag : ternary @name("tag"); }
        actions = { reroute; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = fast_reroute_counter;
        size = MAX_REROUTES;
    }

    apply { fast_reroute.apply(); }
}
