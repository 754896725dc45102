// The numbers and headers of echoes. See docs/echoes.md.

// Each next hop has a level, which rises when an echo leaves and is reset when one returns.
typedef bit<8> level_t;
const level_t LAST_CHANCE = 254;
const level_t DEAD = 255;

typedef bit<3> queue_t;

// An echo is ours by both ports and the magic, so a router's own BFD echoes are left alone.
const bit<16> ECHO_SOURCE_PORT = 61785;
const bit<16> ECHO_PORT = 3785;
const bit<32> ECHO_MAGIC = 0xf35543e0;
const bit<8>  ECHO_TTL = 255;
const bit<8>  NETWORK_CONTROL = 0xc0;  // DSCP CS6
const bit<4>  CONTROL_PRIORITY = 6 << 1;  // 802.1p, and not eligible for dropping
const bit<16> ECHO_UDP_BYTES = 32;

// Both kinds add up to nothing in a checksum, as do `sent` and `not_sent`. So the controller can
// work out the checksum of every echo to a next hop in advance.
const bit<32> COUNTED = 0x0000ffff;
const bit<32> REPORTED = 0xffff0000;

// What follows hdr.ports.
header echo_t {
    bit<16> length;
    bit<16> checksum;
    bit<32> magic;
    bit<64> token;  // the controller's secret for this next hop
    bit<32> sent;   // in nanoseconds
    bit<32> not_sent;
    bit<32> kind;
}

// An order about one next hop, from the controller or the switch's own clock, or a report to the
// controller. Neither can come from a front port.
header order_t {
    next_hop_t next_hop;
    bit<8>     kind;
    level_t    level;  // in an order, the new level or 0. In a report, the level that was found
    bit<32>    round_trip;
}
const bit<8> TICK = 0;      // raise the level, and send a COUNTED echo or report the verdict
const bit<8> PROBE = 1;     // send a REPORTED echo
const bit<8> READ = 2;      // report the level
const bit<8> RETURNED = 3;  // only as a report: a REPORTED echo is back

const port_t ORDER_PORT = 511;  // where reports seem to come from

// Tofino's ingress tells its egress the packet's next hop in this.
header chosen_t {
    next_hop_t next_hop;
}
