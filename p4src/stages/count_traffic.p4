// Counts the routers' bytes by destination, hits and misses alike. The controller estimates each
// /24's share from the two overlapping slices, so reading costs the same for any table.
control CountTraffic(in headers_t hdr, in metadata_t meta) {
    BYTE_COUNTERS(traffic_high, 65536);
    BYTE_COUNTERS(traffic_middle, 65536);

    apply {
        // One `if` would make this one table on Tofino, and a table has one index.
        if (hdr.ipv4.isValid() && meta.router != NO_ROUTER) {
            COUNT(traffic_high, hdr.ipv4.dst[31:16]);
        }
        if (hdr.ipv4.isValid() && meta.router != NO_ROUTER) {
            COUNT(traffic_middle, hdr.ipv4.dst[23:8]);
        }
    }
}
