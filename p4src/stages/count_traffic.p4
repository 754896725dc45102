// Counts the routers' bytes by destination, hits and misses alike. The controller estimates each
// /24's share from the two overlapping slices, so reading costs the same for any table.
control CountTraffic(in headers_t hdr, in metadata_t meta) {
    BYTE_COUNTERS(traffic_high, 65536);
    BYTE_COUNTERS(traffic_middle, 65536);
    // IPv6's slices cover a /48, but for the first four bits, which hardly vary.
    BYTE_COUNTERS(traffic_high6, 65536);
    BYTE_COUNTERS(traffic_middle6, 65536);
    BYTE_COUNTERS(traffic_low6, 65536);

    // One `if` would make this one table on Tofino, and a table has one index. Nor could the
    // compiler then spread them over the stages that have room.
#define COUNTS(ip) \
    (ip.isValid() && meta.router != NO_ROUTER && !meta.detoured && !meta.for_echoes && !OPAQUE)
#define COUNTS_IPV6 (WITH_IPV6 && COUNTS(hdr.ipv6) && meta.ipv6_served && !hdr.nd.isValid())
    apply {
        if (COUNTS(hdr.ipv4)) { COUNT(traffic_high, hdr.ipv4.dst[31:16]); }
        if (COUNTS(hdr.ipv4)) { COUNT(traffic_middle, hdr.ipv4.dst[23:8]); }
        if (COUNTS_IPV6) { COUNT(traffic_high6, hdr.ipv6.dst[123:108]); }
        if (COUNTS_IPV6) { COUNT(traffic_middle6, hdr.ipv6.dst[111:96]); }
        if (COUNTS_IPV6) { COUNT(traffic_low6, hdr.ipv6.dst[95:80]); }
    }
}
