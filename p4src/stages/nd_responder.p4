// Answers neighbour solicitations for a virtual next hop, as `arp_responder` does ARP. A router
// sends its probes to the tag itself, so this comes in the place of `tag`.
control NdResponder(inout headers_t hdr, inout metadata_t meta) {
    mac_t answer = 0;

    action answer_with6(mac_t tag) {
        answer = tag;
        meta.answered = true;
    }
    action in_pool6() { meta.drop_reason = DropReason.UNUSED_VIRTUAL_NEXT_HOP; }

    PLACE_LATE table nd_responder {
        key = {
            meta.router   : exact @name("router");
            hdr.nd.target : lpm   @name("target");
        }
        actions = { answer_with6; in_pool6; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_IPV6_TAGS;
    }

    table shared_nd {
        key = { hdr.nd.target : exact @name("target"); }
        actions = { answer_with6; in_pool6; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_TAGS;
    }

    apply {
        bool shared = false;
        if (WITH_EXCHANGE && meta.view != NO_VIEW) { shared = shared_nd.apply().hit; }
        if (!shared) { nd_responder.apply(); }
        if (meta.answered) {
            if (meta.bad_checksum || hdr.icmpv6.code != 0) {
                meta.drop_reason = DropReason.INVALID_ND;
            } else if (hdr.icmpv6.type != NEIGHBOUR_SOLICITATION || hdr.ipv6.src[127:112] == 0) {
                // Without a source, it comes from one who wants the address for itself.
                meta.drop_reason = DropReason.UNUSED_VIRTUAL_NEXT_HOP;
            } else {
                hdr.ipv6.dst = hdr.ipv6.src;
                hdr.ipv6.src = hdr.nd.target;
                hdr.ipv6.payload_length = ND_BYTES_WITH_OPTION;
                hdr.icmpv6.type = NEIGHBOUR_ADVERTISEMENT;
                hdr.nd.flags = ROUTER_SOLICITED_OVERRIDE;
                hdr.nd_option.setValid();
                hdr.nd_option.type = TARGET_MAC_OPTION;
                hdr.nd_option.length = 1;
                hdr.nd_option.mac = answer;
                hdr.ethernet.dst = hdr.ethernet.src;
                hdr.ethernet.src = answer;
                meta.egress_port = meta.ingress_port;
            }
        }
    }
}
