// Beside the router the switch is a wire in each link: a pair of ports, or one VLAN on them.
// The router's side of a link counts as a router of its own, so a tag is valid there alone.
control Link(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(link_counter);

    action router_side(router_t router, port_t port) {
        meta.router = router;
        meta.wired = true;
        meta.far_port = port;
        link_counter.count();
    }
    action peer_side(port_t port) {
        meta.wired = true;
        meta.far_port = port;
        link_counter.count();
    }
    // What shares a link's ports and is not the link's: other VLANs, or LACP on a trunk.
    action pass_through(port_t port) {
        meta.wired = true;
        meta.opaque = true;
        meta.far_port = port;
        link_counter.count();
    }
    action no_link() {
        meta.opaque = true;
        meta.drop_reason = DropReason.NO_LINK;
        link_counter.count();
    }

    table link {
        key = {
            meta.ingress_port : ternary @name("port");
            meta.vlan         : ternary @name("vlan");
        }
        actions = { router_side; peer_side; pass_through; no_link; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = link_counter;
        size = 2 * MAX_PORTS;
    }

    apply {
        if (hdr.vlan.isValid()) {
            meta.ether_type = hdr.vlan.ether_type;
        } else {
            meta.ether_type = hdr.ethernet.ether_type;
        }
        if (link.apply().miss) {
            PortRole.apply(meta);
            // Away from links, nothing behind a VLAN header is ours to read. VLAN 0 is none.
            if (meta.vlan != 0) { meta.opaque = true; }
        }
    }
}

// Sends a link's frame that carries no tag out of the link's other end, as it is.
control Wire(in headers_t hdr, inout metadata_t meta) {
    apply {
        meta.egress_port = meta.far_port;
        // A condition on Tofino compares four bytes at most.
        if (hdr.ethernet.dst[47:16] == PROBE_MAC[47:16]) {
            // The controller has its copy of the router's answer, and the peer is to see nothing.
            if (hdr.ethernet.dst[15:0] == PROBE_MAC[15:0]) { meta.drop_reason = DropReason.PROBE_ANSWER; }
        }
    }
}
