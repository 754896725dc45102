// Uses the parts of v1model that the embedded switch implements, to compare it with BMv2.
// Whatever it computes goes into the `report` header, where a test can see it.
// Compile with: python -m supercharger.pipelines.build tests/softswitch/program/features.p4

#include <core.p4>
#include <v1model.p4>

error { BadVersion }

header ethernet_t { bit<48> dst; bit<48> src; bit<16> ether_type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags;
    bit<13> offset; bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header options_t { varbit<320> data; }
header ports_t { bit<16> src; bit<16> dst; }
header report_t {
    bit<8> color; bit<8> direct_color; bit<8> failure; bit<8> kind; bit<16> copy; bit<16> length;
    bit<128> wide; bit<7> small; int<9> signed_value; bit<16> peeked;
}
struct headers_t {
    report_t report; ethernet_t ethernet; ipv4_t ipv4; options_t options; ports_t ports;
    ports_t spare;
}
struct metadata_t {
    @field_list(1) bit<128> wide;
    bit<64> half;
    bit<16> peeked;
    bit<8> color;
    bit<8> direct_color;
    bit<7> small;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            0x0800: ipv4;
            0x8100 &&& 0xefff: skip_vlan;
            default: accept;
        }
    }
    state skip_vlan {
        meta.peeked = packet.lookahead<bit<16>>();
        packet.advance(32);
        transition accept;
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5, error.BadVersion);
        packet.extract(hdr.options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        transition select(hdr.ipv4.offset, hdr.ipv4.flags, hdr.ipv4.protocol) {
            (0, _, 6): ports;
            (0, 0 .. 3, 17): ports;
            (0, _, 1): peek;
        }
    }
    state peek {
        meta.peeked = (bit<16>) packet.lookahead<bit<12>>();
        transition select(packet.lookahead<bit<4>>()) {
            0: ports;
            default: accept;
        }
    }
    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

control MainIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    direct_counter(CounterType.packets_and_bytes) acl_counter;
    direct_meter<bit<8>>(MeterType.packets) acl_meter;
    counter(8, CounterType.packets_and_bytes) by_port;
    meter(4, MeterType.bytes) limits;

    action mix(bit<128> value, bit<8> shift) {
        meta.wide = (meta.wide << shift) ^ (value >> 3) ^ ~(bit<128>) hdr.ethernet.src;
        meta.half = meta.wide[95:32] * 3 - 7;
    }
    action send(bit<9> port) { standard.egress_spec = port; }
    action limit(bit<2> index) { limits.execute_meter((bit<32>) index, meta.color); }
    action deny() { mark_to_drop(standard); exit; }
    action spread(bit<2> group) { standard.mcast_grp = (bit<16>) group; }
    action mirror() { clone_preserving_field_list(CloneType.I2E, 1, 1); }
    action permit() { acl_meter.read(meta.direct_color); }
    action swap() { hdr.spare = hdr.ports; hdr.ports.setInvalid(); }
    action add(bit<7> amount) {
        meta.small = meta.small |+| amount;
        if (amount > 64) { meta.small = meta.small |-| 100; }
        meta.wide[11:5] = amount < 9 ? meta.small : -amount;
    }

    table routes {
        key = { hdr.ipv4.dst : lpm @name("dst"); }
        actions = { mix; send; NoAction; }
        default_action = mix(0x0123456789abcdef0011223344556677, 1);
        size = 1200000;
    }
    table acl {
        key = {
            hdr.ipv4.src        : ternary  @name("src");
            hdr.ipv4.dst        : lpm      @name("dst");
            hdr.ipv4.protocol   : optional @name("protocol");
            hdr.ports.dst       : range    @name("port");
            hdr.ports.isValid() : ternary  @name("has_ports");
        }
        actions = { permit; deny; limit; spread; mirror; swap; add; NoAction; }
        counters = acl_counter;
        meters = acl_meter;
        size = 64;
    }
    table wide {
        key = {
            meta.wide             : ternary @name("wide");
            standard.ingress_port : exact   @name("port");
        }
        actions = { add; mix; send; NoAction; }
        size = 64;
    }
    table masked {
        key = { meta.half & 0x3 : exact @name("low"); hdr.ethernet.src[9:8] : exact @name("bits"); }
        actions = { add; mix; NoAction; }
        size = 8;
    }
    table fixed {
        key = { hdr.ipv4.protocol : ternary @name("protocol"); hdr.ipv4.ttl : range @name("ttl"); }
        actions = { add; NoAction; }
        const entries = {
            (6, 0 .. 63) : add(1);
            (0x10 &&& 0xf0, _) : add(70);
            (_, 32 .. 200) : add(127);
        }
    }

    apply {
        // The tests' marker, which must reach every port whatever the tables hold.
        if (hdr.ethernet.src == 0x00005e0053ff) {
            standard.mcast_grp = 9;
            return;
        }
        standard.egress_spec = 2;
        by_port.count((bit<32>) standard.ingress_port);
        if (hdr.ipv4.isValid()) {
            if (routes.apply().miss) { hdr.ipv4.ttl = hdr.ipv4.ttl - 1; }
            fixed.apply();
            acl.apply();
        }
        wide.apply();
        masked.apply();
    }
}

control MainEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        hdr.report.setValid();
        hdr.report.color = meta.color;
        hdr.report.direct_color = meta.direct_color;
        hdr.report.failure =
            standard.parser_error == error.NoError ? 8w0 :
            (standard.parser_error == error.PacketTooShort ? 8w1 :
            (standard.parser_error == error.BadVersion ? 8w2 : 8w3));
        hdr.report.kind = (bit<8>) standard.instance_type;
        hdr.report.copy = standard.egress_rid;
        hdr.report.length = (bit<16>) standard.packet_length;
        hdr.report.wide = meta.wide;
        hdr.report.small = meta.small;
        hdr.report.signed_value = ((int<9>) meta.wide[8:0] >> 2) - 200;
        if (hdr.report.signed_value < 0) { hdr.report.small = ~meta.small; }
        hdr.report.peeked = meta.peeked;
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(Parse(), NoChecksum(), MainIngress(), MainEgress(), NoChecksum(), Deparse()) main;
