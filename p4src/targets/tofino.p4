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
// The compiler gives a stage's room to the tables that it meets first, unless it is told otherwise.
#define PLACE_EARLY @placement_priority(1)
#define PLACE_LATE @placement_priority(-1)
#define SUM_UP(...) nd_checksum.add({ __VA_ARGS__ })
#define CHECK_SUM(wrong) wrong = nd_checksum.verify()
// The clone session cuts the copy short. What is left of it pads the echo.
#define TRIM(bytes)
#define REPORT(hdr, meta, copy) \
    copy = AS_REPORT; \
    meta.drop_reason = DropReason.PROBE_ANSWER

#include "../types.p4"

const bit<3> AS_REPORT = 2;  // mirror types
const bit<3> AS_TICK = 3;
const bool LOOK_AHEAD = true;

control Levels(in next_hop_t next_hop, in level_t reset_to, in level_t raise_to, out level_t found) {
    Register<level_t, next_hop_t>(MAX_NEXT_HOPS) cells;
    RegisterAction<level_t, next_hop_t, level_t>(cells) visit = {
        void apply(inout level_t level, out level_t before) {
            before = level;
            if (reset_to != 0) {
                level = reset_to;
            } else if (level < raise_to) {
                level = level + 1;
            }
        }
    };

    apply { found = visit.execute(next_hop); }
}

typedef bit<32> time_t;

control Alarms(in next_hop_t next_hop, in time_t arrived, in time_t next, out bit<1> due) {
    Register<int<32>, next_hop_t>(MAX_NEXT_HOPS) cells;
    RegisterAction<int<32>, next_hop_t, bit<1>>(cells) visit = {
        void apply(inout int<32> at, out bit<1> rings) {
            rings = 0;
            // The clock wraps every four seconds, so an old alarm can seem to be far ahead.
            if (at - (int<32>) arrived <= 0 || at - (int<32>) next > 0) {
                at = (int<32>) next;
                rings = 1;
            }
        }
    };

    apply { due = visit.execute(next_hop); }
}

#include "../pipeline.p4"
#include "../stages/dead_port.p4"

// The PCIe port of a chip with two pipes, and with four. Neither is a front port on any chip.
const port_t CPU_PORT_OF_TWO = 192;
const port_t CPU_PORT_OF_FOUR = 320;
const MirrorId_t CPU_SESSION = 1;
// Each pipe's recirculation port, by which orders reach that pipe's registers.
const bit<7> LOOP_PORT = 68;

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
@pa_solitary("ingress", "meta.best")
@pa_solitary("ingress", "meta.second")
@pa_solitary("ingress", "meta.queue")
@pa_solitary("ingress", "meta.diverted")
@pa_solitary("ingress", "meta.flood")
@pa_solitary("ingress", "meta.egress_port")
@pa_solitary("ingress", "meta.drop_reason")
@pa_solitary("ingress", "meta.u_turn")
@pa_solitary("ingress", "Stages_Acl_rule")
#ifdef LINKS
@pa_solitary("ingress", "meta.wired")
@pa_solitary("ingress", "meta.opaque")
#endif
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
        hdr.packet_in.setValid();
        hdr.chosen.setValid();
        meta.session = CPU_SESSION;
        meta.order_port = (bit<16>) ORDER_PORT;
        transition select(intrinsic.ingress_port) {
            CPU_PORT_OF_TWO: from_controller;
            CPU_PORT_OF_FOUR: from_controller;
            (port_t) LOOP_PORT &&& 0x7f: order;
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
        meta.now = from_parser.global_tstamp[31:0];
        if (!hdr.ethernet.isValid() && !hdr.order.isValid()) {
            meta.drop_reason = DropReason.RUNT;
        } else if (hdr.packet_out.isValid()) {
            meta.from_controller = true;
            if (hdr.packet_out.flood != 0) { meta.flood = true; }
            meta.egress_port = (port_t) hdr.packet_out.egress_port;
            hdr.packet_out.setInvalid();
        } else {
            Stages.apply(hdr, meta, deparser.mirror_type);
        }

        // Every packet and every copy carries these to the egress.
        hdr.packet_in.ingress_port = (bit<16>) intrinsic.ingress_port;
        hdr.chosen.next_hop = meta.next_hop;
        manager.qid = (QueueId_t) meta.queue;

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

// A copy begins as every packet does in the egress, and may go on with an order.
header copy_t {
    bit<16>    ingress_port;
    next_hop_t chosen;
}
header ordered_copy_t {
    bit<16>    ingress_port;
    next_hop_t chosen;
    next_hop_t next_hop;
    bit<8>     kind;
    level_t    level;
    bit<32>    round_trip;
}

control Deparse(packet_out packet, inout headers_t hdr, in metadata_t meta,
                in ingress_intrinsic_metadata_for_deparser_t deparser) {
    // The constructor that takes the type ends in "Inconsistent mirror selectors".
    Mirror() mirror;
    Checksum() nd_checksum;

    apply {
        if (deparser.mirror_type == TO_CONTROLLER) {
            mirror.emit<copy_t>(meta.session, { hdr.packet_in.ingress_port, hdr.chosen.next_hop });
        } else if (deparser.mirror_type == AS_REPORT) {
            mirror.emit<ordered_copy_t>(meta.session, {
                meta.order_port, hdr.chosen.next_hop,
                hdr.order.next_hop, hdr.order.kind, hdr.order.level, hdr.order.round_trip });
        }
        if (meta.answered) {
            hdr.icmpv6.checksum = nd_checksum.update({ ND_FIELDS, ND_OPTION_FIELDS });
        }
        packet.emit(hdr.packet_in);
        packet.emit(hdr.chosen);
        packet.emit(hdr.ethernet);
        packet.emit(hdr.vlan);
        packet.emit(hdr.arp);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.ipv4_options);
        EMIT_IPV6(packet);
        packet.emit(hdr.ports);
        packet.emit(hdr.echo);
    }
}

struct egress_headers_t {
    packet_in_t packet_in;
    chosen_t    chosen;
}

struct note_part_t {
    bit<64>  owner;
    bit<24>  checksum;
    bit<8>   part;
    bit<256> text;
}

struct egress_metadata_t {
    note_part_t note;
    MirrorId_t  session;
    next_hop_t  no_next_hop;  // A copy's header can hold no constant, so these four stay 0.
    bit<8>      tick;
    level_t     no_level;
    bit<32>     no_time;
}

parser EgressParse(packet_in packet, out egress_headers_t hdr, out egress_metadata_t meta,
                   out egress_intrinsic_metadata_t intrinsic) {
    state start {
        packet.extract(intrinsic);
        packet.extract(hdr.packet_in);
        packet.extract(hdr.chosen);
        transition accept;
    }
}

control MainEgress(inout egress_headers_t hdr, inout egress_metadata_t meta,
                   in egress_intrinsic_metadata_t intrinsic,
                   in egress_intrinsic_metadata_from_parser_t from_parser,
                   inout egress_intrinsic_metadata_for_deparser_t deparser,
                   inout egress_intrinsic_metadata_for_output_port_t output) {
    // Stratum forgets an entry's `metadata`, so the controller keeps it in these keys instead.
    // The table does nothing to packets.
    table notes {
        key = {
            meta.note.owner    : exact @name("owner");
            meta.note.checksum : exact @name("checksum");
            meta.note.part     : exact @name("part");
            meta.note.text     : exact @name("text");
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
            if (WITH_ECHOES && intrinsic.egress_port[6:0] != LOOP_PORT) {
                time_t now = from_parser.global_tstamp[31:0];
                EchoClock.apply(hdr.chosen.next_hop, now, now, meta.session);
                if (meta.session != 0) { deparser.mirror_type = AS_TICK; }
            }
            hdr.packet_in.setInvalid();
        }
    }
}

control EgressDeparse(packet_out packet, inout egress_headers_t hdr, in egress_metadata_t meta,
                      in egress_intrinsic_metadata_for_deparser_t deparser) {
    Mirror() mirror;

    apply {
        if (deparser.mirror_type == AS_TICK) {
            mirror.emit<ordered_copy_t>(meta.session, {
                hdr.packet_in.ingress_port, meta.no_next_hop,
                hdr.chosen.next_hop, meta.tick, meta.no_level, meta.no_time });
        }
        packet.emit(hdr.packet_in);
    }
}

Pipeline(Parse(), MainIngress(), Deparse(), EgressParse(), MainEgress(), EgressDeparse()) pipe;
Switch(pipe) main;
