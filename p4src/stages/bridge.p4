// Sends a frame that carries no tag on as it is.
control Bridge(in headers_t hdr, inout metadata_t meta) {
    action forward(port_t port) {
        meta.egress_port = port;
        meta.u_turn = DropReason.SAME_PORT;
    }
    action flood() { meta.flood = true; }
    // Every valid tag has such an entry, so that it is never flooded for another port.
    action foreign_tag() { meta.drop_reason = DropReason.FOREIGN_TAG; }
    // The controller has its copy of an answer to a link probe, and no host is to get it.
    action probe_answer() { meta.drop_reason = DropReason.PROBE_ANSWER; }
    action link_local() { meta.drop_reason = DropReason.LINK_LOCAL; }

    table bridge {
        key = { hdr.ethernet.dst : exact @name("mac"); }
        actions = { forward; foreign_tag; probe_answer; link_local; @defaultonly flood; }
        const default_action = flood();
        size = MAX_STATIONS + MAX_TAGS;
    }

    action unknown_tag() { meta.drop_reason = DropReason.UNKNOWN_TAG; }

    // Real MACs can be locally administered too, so a tag is not known by its looks alone.
    // But a router that sends transit traffic to such a MAC, which no frame has ever
    // come from, is using a tag. The entry here is the segment's subnet, or every address
    // while there are too many stations to know them all.
    table segment {
        key = { hdr.ipv4.dst : lpm @name("subnet"); }
        actions = { NoAction; @defaultonly unknown_tag; }
        const default_action = unknown_tag();
        size = 16;
    }

    table segment6 {
        key = { hdr.ipv6.dst : lpm @name("subnet"); }
        actions = { NoAction; @defaultonly unknown_tag; }
        const default_action = unknown_tag();
        size = 16;
    }

    apply {
        switch (bridge.apply().action_run) {
            flood: {
                if (meta.router != NO_ROUTER && hdr.ethernet.dst[41:40] == 0b10) {
                    if (hdr.ipv4.isValid() && !(WITH_LINKS && meta.opaque)) {
                        segment.apply();
                    } else if (WITH_IPV6 && meta.ipv6_served) {
                        segment6.apply();
                    }
                }
            }
        }
    }
}
