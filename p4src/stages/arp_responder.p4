// Answers ARP for a virtual next hop, so that the router's entries outlive the controller.
// Broadcast requests and unicast probes are alike here. An entry for the whole pool keeps the
// rest of its ARP off the segment.
control ArpResponder(inout headers_t hdr, inout metadata_t meta) {
    mac_t  answer = 0;
    ipv4_t asked = 0;

    action answer_with(mac_t tag) {
        answer = tag;
        asked = hdr.arp.target_ip;
        meta.answered = true;
    }
    action in_pool() { meta.drop_reason = DropReason.UNUSED_VIRTUAL_NEXT_HOP; }

    PLACE_LATE table arp_responder {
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
        if (meta.answered) {
            if (hdr.arp.operation == ARP_REQUEST) {
                hdr.arp.operation = ARP_REPLY;
                hdr.arp.target_mac = hdr.arp.sender_mac;
                hdr.arp.target_ip = hdr.arp.sender_ip;
                hdr.arp.sender_mac = answer;
                hdr.arp.sender_ip = asked;
                hdr.ethernet.dst = hdr.ethernet.src;
                hdr.ethernet.src = answer;
                meta.egress_port = meta.ingress_port;
            } else {
                meta.drop_reason = DropReason.UNUSED_VIRTUAL_NEXT_HOP;
            }
        }
    }
}
