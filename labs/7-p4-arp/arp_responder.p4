// Answers ARP for a virtual next hop with its tag. Only ARP packets come here.
// The fields of `hdr` and `meta` are in p4src/types.p4.
control ArpResponder(inout headers_t hdr, inout metadata_t meta) {
    // TODO 1: any variables that you need.

    // The address is a virtual next hop in use.
    action answer_with(mac_t tag) {
        // TODO 2: set meta.answered, and keep what the reply needs.
    }
    // The address is in the pool of virtual next hops, and not in use.
    action in_pool() {
        // TODO 3: drop the packet as UNUSED_VIRTUAL_NEXT_HOP.
    }

    table arp_responder {
        key = {
            meta.router       : exact @name("router");
            hdr.arp.target_ip : lpm   @name("target");
        }
        actions = { answer_with; in_pool; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_TAGS;
    }

    // An exchange: the virtual next hops of `shared_tag`.
    table shared_arp {
        key = { hdr.arp.target_ip : exact @name("target"); }
        actions = { answer_with; in_pool; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_TAGS;
    }

    apply {
        bool shared = false;
        if (WITH_EXCHANGE && meta.view != NO_VIEW) { shared = shared_arp.apply().hit; }
        if (!shared) { arp_responder.apply(); }

        // TODO 4: if the table has an answer, turn a request into its reply, and drop anything else.
    }
}
