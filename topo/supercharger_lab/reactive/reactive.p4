// A switch for a reactive controller: a frame without a rule goes to the controller.
// Start it with --cpu-port 255. After a change, compile it again with
//     python -m supercharger.pipelines.build topo/supercharger_lab/reactive/reactive.p4

#include <core.p4>
#include <v1model.p4>

typedef bit<9> port_t;

const port_t CPU_PORT = 255;
const bit<16> FLOOD = 0xFFFF;
const bit<16> EVERY_PORT_GROUP = 1;

@controller_header("packet_in")
header packet_in_t {
    bit<16> arrived_on;
}

@controller_header("packet_out")
header packet_out_t {
    bit<16> leave_by;    // a port, or FLOOD
    bit<16> arrived_on;  // the port that a flood leaves out
}

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

struct headers_t {
    packet_in_t  packet_in;
    packet_out_t packet_out;
    ethernet_t   ethernet;
}

struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        transition select(standard.ingress_port) {
            CPU_PORT: packet_out_header;
            default: ethernet;
        }
    }
    state packet_out_header {
        packet.extract(hdr.packet_out);
        transition accept;
    }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition accept;
    }
}

control Reactive(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action output(port_t port) { standard.egress_spec = port; }

    action ask_controller() {
        hdr.packet_in.setValid();
        hdr.packet_in.arrived_on = (bit<16>) standard.ingress_port;
        standard.egress_spec = CPU_PORT;
    }

    table flow {
        key = {
            hdr.ethernet.src        : exact @name("src");
            hdr.ethernet.dst        : exact @name("dst");
            // fwd's rules name an EtherType. ifwd's leave it open.
            hdr.ethernet.ether_type : ternary @name("ether_type");
        }
        actions = { output; ask_controller; }
        const default_action = ask_controller();
        size = 1024;
    }

    apply {
        if (!hdr.packet_out.isValid()) {
            flow.apply();
        } else if (hdr.packet_out.leave_by == FLOOD) {
            standard.mcast_grp = EVERY_PORT_GROUP;
        } else {
            standard.egress_spec = (port_t) hdr.packet_out.leave_by;
        }
    }
}

control NoEcho(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (hdr.packet_out.isValid() && (port_t) hdr.packet_out.arrived_on == standard.egress_port) {
            mark_to_drop(standard);
        }
    }
}

control Unchecked(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Emit(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.ethernet);
    }
}

V1Switch(Parse(), Unchecked(), Reactive(), NoEcho(), Unchecked(), Emit()) main;
