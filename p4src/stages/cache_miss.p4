// Resolves a packet that came by a router's default route. It gets the destination MAC that a
// router with the full table would have written, so the later stages cannot tell it from a hit.
control CacheMiss(inout headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(miss_path_counter);
    ENTRY_METER(miss_path_meter, MAX_PORTS);

    bit<8> colour = 0;  // 0 is green on every target

    action look_up(router_t router AND_METER_CELL) {
        meta.asker = router;
        READ_METER(miss_path_meter, colour);
        miss_path_counter.count();
    }
    // These two are the way to a miss switch, and the way back from it.
    action detour(port_t port AND_METER_CELL) {
        meta.detoured = true;
        meta.egress_port = port;
        READ_METER(miss_path_meter, colour);
        miss_path_counter.count();
    }
    action look_up_and_return(router_t router) {
        meta.asker = router;
        meta.detoured = true;
        meta.egress_port = meta.ingress_port;
        miss_path_counter.count();
    }

    // It matches the port and not the router, so that it need not wait for `port_role`.
    table miss_path {
        key = {
            meta.ingress_port : exact @name("port");
            hdr.ethernet.dst  : exact @name("tag");
        }
        actions = { look_up; detour; look_up_and_return; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = miss_path_counter;
        METERED_BY(miss_path_meter)
        size = MAX_PORTS;
    }

    action send_as(mac_t mac) { hdr.ethernet.dst = mac; }
    action no_route() { meta.drop_reason = DropReason.NO_ROUTE; }

    table cache_miss {
        key = {
            meta.asker   : exact @name("router");
            hdr.ipv4.dst : lpm   @name("prefix");
        }
        actions = { send_as; no_route; }
        const default_action = no_route();
        size = MAX_CACHE_MISS;
    }

    table cache_miss6 {
        key = {
            meta.asker   : exact @name("router");
            hdr.ipv6.dst : lpm   @name("prefix");
        }
        actions = { send_as; no_route; }
        const default_action = no_route();
        size = MAX_CACHE_MISS6;
    }

    apply {
        // A router probes the default route's next hop at its tag, and that is no miss.
        if (hdr.ipv4.isValid() || (WITH_IPV6 && hdr.ipv6.isValid() && !DISCOVERY)) {
            miss_path.apply();
        }
        if (colour != 0) {
            meta.drop_reason = DropReason.MISS_RATE_LIMITED;
        } else if (meta.asker != NO_ROUTER) {
            if (WITH_IPV6 && hdr.ipv6.isValid()) { cache_miss6.apply(); } else { cache_miss.apply(); }
        }
    }
}
