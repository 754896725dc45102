// Echoes (RFC 9747): packets that a next hop's forwarding plane sends straight back.
// An order or a returning echo meets `EchoIn`, then `Failover`, which has the levels, then `EchoOut`.

// Says whose level this order or echo is about, and what is to become of it.
control EchoIn(in headers_t hdr, inout metadata_t meta) {
    bit<8> ttl = 0;

    action about(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        meta.best = next_hop;
        meta.second = next_hop;
    }
    action returned(next_hop_t next_hop, level_t level) {
        about(next_hop);
        meta.reset_to = level;
    }
    action reported(next_hop_t next_hop) { about(next_hop); }
    // Of two switches, either may carry an echo of the other's.
    action pass_on(port_t port, queue_t queue) {
        meta.egress_port = port;
        meta.queue = queue;
    }
    action bad_echo() { meta.drop_reason = DropReason.BAD_ECHO; }

    table echo_return {
        key = {
            meta.ingress_port : exact @name("port");
            hdr.echo.token    : exact @name("token");
            ttl               : exact @name("ttl");
            hdr.echo.kind     : exact @name("kind");
        }
        actions = { returned; reported; pass_on; @defaultonly bad_echo; }
        const default_action = bad_echo();
        size = 4 * MAX_ECHO_HOPS;
    }

    apply {
        if (hdr.order.isValid()) {
            about(hdr.order.next_hop);
            meta.reset_to = hdr.order.level;
            if (hdr.order.kind == TICK) { meta.raise_to = DEAD; }
        } else {
            if (WITH_IPV6 && hdr.ipv6.isValid()) {
                ttl = hdr.ipv6.hop_limit;
            } else {
                ttl = hdr.ipv4.ttl;
            }
            echo_return.apply();
        }
    }
}

// Turns an order into an echo or a report, and ends the way of an echo that is back.
control EchoOut(inout headers_t hdr, inout metadata_t meta, inout bit<3> copy) {
    bit<12> on_vlan = 0;

#define TO_NEXT_HOP \
    port_t port, queue_t queue, bit<12> vlan, mac_t mac, mac_t own_mac, bit<64> token, \
    bit<16> checksum
    action start(TO_NEXT_HOP) {
        on_vlan = vlan;
        meta.egress_port = port;
        meta.queue = queue;
        hdr.ethernet.setValid();
        hdr.ethernet.dst = mac;
        hdr.ethernet.src = own_mac;
        hdr.ports.setValid();
        hdr.ports = { ECHO_SOURCE_PORT, ECHO_PORT };
        hdr.echo.setValid();
        hdr.echo.length = ECHO_UDP_BYTES;
        hdr.echo.checksum = checksum;
        hdr.echo.magic = ECHO_MAGIC;
        hdr.echo.token = token;
        hdr.echo.sent = meta.now;
        hdr.echo.not_sent = ~meta.now;
    }
    action ipv4_echo(TO_NEXT_HOP, ipv4_t src, ipv4_t dst, bit<16> header_checksum) {
        start(port, queue, vlan, mac, own_mac, token, checksum);
        hdr.ethernet.ether_type = ETHERTYPE_IPV4;
        hdr.ipv4.setValid();
        hdr.ipv4 = { 4, 5, NETWORK_CONTROL, 20 + ECHO_UDP_BYTES, 0, 0b010, 0, ECHO_TTL, PROTOCOL_UDP,
                     header_checksum, src, dst };
    }
    action ipv6_echo(TO_NEXT_HOP, ipv6_t src, ipv6_t dst) {
        start(port, queue, vlan, mac, own_mac, token, checksum);
        hdr.ethernet.ether_type = ETHERTYPE_IPV6;
        hdr.ipv6.setValid();
        hdr.ipv6 = { 6, NETWORK_CONTROL, 0, ECHO_UDP_BYTES, PROTOCOL_UDP, ECHO_TTL, src, dst };
    }
    action not_watched() { meta.drop_reason = DropReason.UNKNOWN_NEXT_HOP; }

    table echo {
        key = { hdr.order.next_hop : exact @name("next_hop"); }
        actions = { ipv4_echo; ipv6_echo; @defaultonly not_watched; }
        const default_action = not_watched();
        size = MAX_ECHO_HOPS;
    }

    action report() {
        hdr.order.level = meta.level;
        REPORT(hdr, meta, copy);
    }

    apply {
        if (!hdr.order.isValid()) {
            if (meta.reset_to != 0) {
                meta.drop_reason = DropReason.PROBE_ANSWER;
            } else if (meta.next_hop != 0) {
                hdr.order.setValid();
                hdr.order.next_hop = meta.next_hop;
                hdr.order.kind = RETURNED;
                hdr.order.round_trip = meta.now - hdr.echo.sent;
                report();
            }
        } else if (hdr.order.kind == READ || (hdr.order.kind == TICK && meta.level == LAST_CHANCE)) {
            report();
        } else if (hdr.order.kind == TICK && meta.level == DEAD) {
            // No COUNTED echo leaves after the verdict. So one that returns now was late, not lost.
            meta.drop_reason = DropReason.PROBE_ANSWER;
        } else {
            echo.apply();
            if (hdr.order.kind == TICK) {
                hdr.echo.kind = COUNTED;
            } else {
                hdr.echo.kind = REPORTED;
            }
            if (WITH_LINKS && on_vlan != 0) {
                hdr.vlan.setValid();
                hdr.vlan = { CONTROL_PRIORITY, on_vlan, hdr.ethernet.ether_type };
                hdr.ethernet.ether_type = ETHERTYPE_VLAN;
            }
            hdr.order.setInvalid();
            TRIM((hdr.ipv6.isValid() ? 32w54 : 32w34) + (on_vlan != 0 ? 32w4 : 32w0)
                 + (bit<32>) ECHO_UDP_BYTES);
        }
        meta.next_hop = 0;
    }
}

// Traffic is the clock, so that echoes outlive the controller. This runs in the egress. It names a
// clone session if the packet's next hop is due an echo, and the target makes the copy a TICK.
control EchoClock(in next_hop_t next_hop, in time_t arrived, in time_t now, out bit<10> session) {
    Alarms() alarms;

    time_t  next = 0;
    bit<10> to_loop = 0;

    action every(bit<32> nanoseconds, bit<10> clone_session) {
        next = now + (time_t) nanoseconds;
        to_loop = clone_session;
    }

    table echo_clock {
        key = { next_hop : exact @name("next_hop"); }
        actions = { every; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_ECHO_HOPS;
    }

    apply {
        session = 0;
        if (echo_clock.apply().hit) {
            // Only a packet that arrived an interval after the last echo left can order the next.
            // So a backlog, in which the answer is waiting too, orders one echo and not many.
            bit<1> due;
            alarms.apply(next_hop, arrived, next, due);
            if (due == 1) { session = to_loop; }
        }
    }
}
