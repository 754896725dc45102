// `acl` can hold two lists. The one entry here says which of them is in force.
control AclVersion(in headers_t hdr, inout metadata_t meta) {
    action use_list(bit<16> list_version) { meta.acl_version = list_version; }

    table acl_version {
        key = { PAYLOAD_TYPE : exact @name("ether_type"); }
        actions = { use_list; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 16;
    }

    apply {
        if ((hdr.ipv4.isValid() || hdr.ipv6.isValid()) && !meta.from_twin) { acl_version.apply(); }
    }
}

// Filters IP packets by five-tuple. It comes after the choice of a next hop, which it may
// override. Its first two tables do not depend on that choice, so they run beside it.
control Acl(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(acl_rule_counter);
    ENTRY_METER(acl_rule_meter, MAX_ACL_ENTRIES);

    bit<16> rule = 0;
    bool    denied = false;
    bool    limited = false;
    bit<8>  colour = 0;  // 0 is green on every target
    bool    has_peer = false;
    ipv4_t  peer = 0;

    action use_rule(bit<16> number) { rule = number; }

    table acl {
        key = {
            meta.acl_version  : exact   @name("version");
            hdr.ipv4.src      : ternary @name("src");
            hdr.ipv4.dst      : ternary @name("dst");
            hdr.ipv4.protocol : ternary @name("protocol");
            meta.ports        : ternary @name("ports");
            meta.src_port     : ternary @name("src_port");
            meta.dst_port     : ternary @name("dst_port");
        }
        actions = { use_rule; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_ACL_ENTRIES;
    }

    table acl6 {
        key = {
            meta.acl_version : exact   @name("version");
            hdr.ipv6.src     : ternary @name("src");
            hdr.ipv6.dst     : ternary @name("dst");
            meta.protocol    : ternary @name("protocol");
            meta.ports       : ternary @name("ports");
            meta.src_port    : ternary @name("src_port");
            meta.dst_port    : ternary @name("dst_port");
        }
        actions = { use_rule; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_ACL_ENTRIES6;
    }

    // A rule's many entries share one counter and one meter here, in both lists and both families.
    action permit() { acl_rule_counter.count(); }
    action deny() {
        denied = true;
        acl_rule_counter.count();
    }
    action limit(METER_CELL) {
        limited = true;
        READ_METER(acl_rule_meter, colour);
        acl_rule_counter.count();
    }
    action prefer_peer(ipv4_t address) {
        has_peer = true;
        peer = address;
        acl_rule_counter.count();
    }

    table acl_rule {
        key = { rule : exact @name("rule"); }
        actions = { permit; deny; limit; prefer_peer; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = acl_rule_counter;
        METERED_BY(acl_rule_meter)
        size = MAX_ACL_ENTRIES;
    }

    // A live peer has one `divert` entry, however many rules name it. Entries above that one
    // exempt what comes from the peer's own port, and what is for the segment itself.
    action divert(next_hop_t next_hop) {
        meta.diverted = true;
        meta.next_hop = next_hop;
    }

    table acl_peer {
        key = {
            peer              : ternary @name("peer");
            meta.ingress_port : ternary @name("port");
            hdr.ipv4.dst      : ternary @name("dst");
        }
        actions = { divert; NoAction; }
        const default_action = NoAction();
        size = MAX_ACL_PEER_ENTRIES;
    }

    // `peer` is still 32 bits wide: the controller folds an IPv6 address into that.
    table acl_peer6 {
        key = {
            peer              : ternary @name("peer");
            meta.ingress_port : ternary @name("port");
            hdr.ipv6.dst      : ternary @name("dst");
        }
        actions = { divert; NoAction; }
        const default_action = NoAction();
        size = MAX_ACL_PEER_ENTRIES6;
    }

    apply {
        if (meta.acl_version != 0) {
            if (WITH_IPV6 && hdr.ipv6.isValid()) { acl6.apply(); } else { acl.apply(); }
        }
        if (rule != 0) { acl_rule.apply(); }
        if (denied) {
            meta.drop_reason = DropReason.ACL_DENIED;
        } else if (limited && colour != 0) {
            meta.drop_reason = DropReason.ACL_RATE_LIMITED;
        } else if (WITH_ROUTERS && has_peer && meta.router != NO_ROUTER
                && hdr.ethernet.dst[40:40] == 0) {
            // Diverting what one peer sends to another would give them transit.
            if (WITH_IPV6 && hdr.ipv6.isValid()) { acl_peer6.apply(); } else { acl_peer.apply(); }
        }
    }
}
