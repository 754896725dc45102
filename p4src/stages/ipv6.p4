// Says whether IPv6 is served on the ingress port. Where it is not, a participant's IPv6 is
// dropped, and anyone else's is bridged like any other protocol.
control Ipv6Port(inout metadata_t meta) {
    action serve() { meta.ipv6_served = true; }

    table ipv6_port {
        key = { meta.ingress_port : ternary @name("port"); }
        actions = { serve; NoAction; }
        const default_action = NoAction();
        size = MAX_PORTS;
    }

    apply { ipv6_port.apply(); }
}

// Finds the protocol at the end of the extension headers, or marks the packet as hiding it.
control Ipv6Transport(in headers_t hdr, inout metadata_t meta) {
    apply {
        if (hdr.fragment.isValid()) {
            meta.protocol = hdr.fragment.next_header;
        } else if (hdr.extension_2.isValid()) {
            meta.protocol = hdr.extension_2.next_header;
        } else if (hdr.extension_1.isValid()) {
            meta.protocol = hdr.extension_1.next_header;
        } else {
            meta.protocol = hdr.ipv6.next_header;
        }

        if (meta.ports == 0 && !meta.portless) {
            meta.ports = PORTS_HIDDEN;
        } else if (hdr.fragment.isValid() && hdr.fragment.more == 1
                && hdr.ipv6.payload_length[15:7] == 0) {
            // A fragment of under 128 bytes may end before the ports, and the frame go on.
            meta.ports = PORTS_HIDDEN;
        }
    }
}
