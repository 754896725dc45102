// The main program for Tofino (TNA). Compile a profile, which includes this.

#include <core.p4>
#include <tna.p4>

#define DIRECT_COUNTER(name) DirectCounter<bit<64>>(CounterType_t.PACKETS_AND_BYTES) name
#define BYTE_COUNTERS(name, size) Counter<bit<32>, bit<16>>(size, CounterType_t.BYTES) name
#define COUNT(name, index) name.count(index)
// Stratum cannot set a direct meter, so an entry names a cell. Cell 0 is never set: it is green.
#define ENTRY_METER(name, size) Meter<bit<16>>(size + 1, MeterType_t.BYTES) name
#define METERED_BY(name)
#define METER_CELL bit<16> meter_cell
#define AND_METER_CELL , bit<16> meter_cell
#define READ_METER(name, colour) colour = name.execute(meter_cell)
#define SUM_UP(...) nd_checksum.add({ __VA_ARGS__ })
#define CHECK_SUM(wrong) wrong = nd_checksum.verify()

#include "../types.p4"
#include "../pipeline.p4"
#include "../stages/dead_port.p4"

// The PCIe port of a chip with two pipes, and with four. Neither is a front port on any chip.
const port_t CPU_PORT_OF_TWO = 192;
const port_t CPU_PORT_OF_FOUR = 320;
const MirrorId_t CPU_SESSION = 1;

@pa_auto_init_metadata
// Two tables cannot write to one container in the same stage. Left to itself, the compiler packs
// these fields together, and then spends a stage on each such conflict.
@pa_solitary("ingress", "meta.acl_version")
@pa_solitary("ingress", "meta.from_controller")
@pa_solitary("ingress", "meta.from_twin")
@pa_solitary("ingress", "meta.answered")
@pa_solitary("ingress", "meta.detoured")
@pa_solitary("ingress", "meta.ipv6_served")
@pa_solitary("ingress", "meta.tagged")
@pa_solitary("ingress", "meta.group")
@pa_solitary("ingress", "meta.steered")
@pa_solitary("ingress", "meta.next_hop")
@pa_solitary("ingress", "meta.diverted")
@pa_solitary("ingress", "meta.flood")
@pa_solitary("ingress", "meta.egress_port")
@pa_solitary("ingress", "meta.drop_reason")
@pa_solitary("ingress", "meta.u_turn")
@pa_solitary("ingress", "Stages_Acl_rule")
#if ROUTER_BITS == 8
// Spread over two bytes, these would double the TCAM of the tables that match them.
@pa_container_size("ingress", "meta.asker", 8)
@pa_container_size("ingress", "meta.router", 8)
#endif
parser Parse(packet_in packet, out headers_t hdr, out metadata_t meta,
             out ingress_intrinsic_metadata_t intrinsic) {
    Checksum() nd_checksum;

    state start {
        packet.extract(intrinsic);
        packet.advance(PORT_METADATA_SIZE);
        meta.ingress_port = intrinsic.ingress_port;
        transition select(intrinsic.ingress_port) {
            CPU_PORT_OF_TWO: from_controller;
            CPU_PORT_OF_FOUR: from_controller;
            default: ethernet;
        }
    }
    state from_controller {
        packet.extract(hdr.packet_out);
        packet.extract(hdr.ethernet);
        transition accept;
    }
#include "../parser.p4"
}

control MainIngress(inout headers_t hdr, inout metadata_t meta,
                    in ingress_intrinsic_metadata_t intrinsic,
                    in ingress_intrinsic_metadata_from_parser_t from_parser,
                    inout ingress_intrinsic_metadata_for_deparser_t deparser,
                    inout ingress_intrinsic_metadata_for_tm_t manager) {
    Counter<bit<64>, bit<8>>(DROP_REASONS, CounterType_t.PACKETS_AND_BYTES) drops;
    @name("Stages.DeadPort") DeadPort() unicast;

    apply {
        // Every packet and every copy carries its port to the egress, in this header.
        hdr.packet_in.setValid();
        hdr.packet_in.ingress_port = (bit<16>) intrinsic.ingress_port;
        meta.session = CPU_SESSION;
        // The controller learns where its neighbours are from a copy of every ARP packet.
        if (hdr.arp.isValid()) { deparser.mirror_type = TO_CONTROLLER; }

        if (!hdr.ethernet.isValid()) {
            meta.drop_reason = DropReason.RUNT;
        } else if (hdr.packet_out.isValid()) {
            meta.from_controller = true;
            if (hdr.packet_out.flood != 0) { meta.flood = true; }
            meta.egress_port = (port_t) hdr.packet_out.egress_port;
            hdr.packet_out.setInvalid();
        } else {
            Stages.apply(hdr, meta, deparser.mirror_type);
        }

        // No branch writes what another reads, so all of this takes one stage.
        if (meta.drop_reason != DropReason.NONE) {
            drops.count((bit<8>) meta.drop_reason);
            deparser.drop_ctl = 1;  // This bit spares the copy.
        } else if (meta.u_turn != DropReason.NONE && meta.egress_port == meta.ingress_port) {
            drops.count((bit<8>) meta.u_turn);
            deparser.drop_ctl = 1;
        } else if (!meta.flood) {
            unicast.apply(meta, manager.ucast_egress_port);
        } else if (meta.from_twin) {
            manager.mcast_grp_a = TWIN_FLOOD_GROUP;
        } else {
            manager.mcast_grp_a = FLOOD_GROUP;
        }
    }
}

control Deparse(packet_out packet, inout headers_t hdr, in metadata_t meta,
                in ingress_intrinsic_metadata_for_deparser_t deparser) {
    // The constructor that takes the type ends in "Inconsistent mirror selectors".
    Mirror() mirror;
    Checksum() nd_checksum;

    apply {
        if (deparser.mirror_type == TO_CONTROLLER) {
            mirror.emit<packet_in_t>(meta.session, { hdr.packet_in.ingress_port });
        }
        if (meta.answered) {
            hdr.icmpv6.checksum = nd_checksum.update({ ND_FIELDS, ND_OPTION_FIELDS });
        }
        packet.emit(hdr.packet_in);
        packet.emit(hdr.ethernet);
        packet.emit(hdr.arp);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.ipv4_options);
        EMIT_IPV6(packet);
        packet.emit(hdr.ports);
    }
}

struct egress_headers_t {
    packet_in_t packet_in;
}

struct note_part_t {
    bit<64>  owner;
    bit<24>  checksum;
    bit<8>   part;
    bit<256> text;
}

parser EgressParse(packet_in packet, out egress_headers_t hdr, out note_part_t note,
                   out egress_intrinsic_metadata_t intrinsic) {
    state start {
        packet.extract(intrinsic);
        packet.extract(hdr.packet_in);
        transition accept;
    }
}

control MainEgress(inout egress_headers_t hdr, inout note_part_t note,
                   in egress_intrinsic_metadata_t intrinsic,
                   in egress_intrinsic_metadata_from_parser_t from_parser,
                   inout egress_intrinsic_metadata_for_deparser_t deparser,
                   inout egress_intrinsic_metadata_for_output_port_t output) {
    // Stratum forgets an entry's `metadata`, so the controller keeps it in these keys instead.
    // The table does nothing to packets.
    table notes {
        key = {
            note.owner    : exact @name("owner");
            note.checksum : exact @name("checksum");
            note.part     : exact @name("part");
            note.text     : exact @name("text");
        }
        actions = { NoAction; }
        const default_action = NoAction();
        size = MAX_NOTE_PARTS;
    }

    apply {
        notes.apply();
        if (intrinsic.egress_port != CPU_PORT_OF_TWO && intrinsic.egress_port != CPU_PORT_OF_FOUR) {
            // Only the copies of a flood have a replication id.
            if (intrinsic.egress_rid != 0) {
                if (intrinsic.egress_port == hdr.packet_in.ingress_port[8:0]) {
                    deparser.drop_ctl = 1;
                }
            }
            hdr.packet_in.setInvalid();
        }
    }
}

control EgressDeparse(packet_out packet, inout egress_headers_t hdr, in note_part_t note,
                      in egress_intrinsic_metadata_for_deparser_t deparser) {
    apply { packet.emit(hdr.packet_in); }
}

Pipeline(Parse(), MainIngress(), Deparse(), EgressParse(), MainEgress(), EgressDeparse()) pipe;
Switch(pipe) main;
