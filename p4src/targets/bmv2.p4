// The main program for BMv2 (v1model) and the embedded switch.
// Start the switch with --cpu-port 255.

#include <core.p4>
#include <v1model.p4>

#define DIRECT_COUNTER(name) direct_counter(CounterType.packets_and_bytes) name
#define BYTE_COUNTERS(name, size) counter(size, CounterType.bytes) name
#define COUNT(name, index) name.count((bit<32>) index)
#define ENTRY_METER(name, size) direct_meter<bit<8>>(MeterType.bytes) name
#define METERED_BY(name) meters = name;
#define METER_CELL
#define AND_METER_CELL
#define READ_METER(name, colour) name.read(colour)
// v1model checks a sum after the parser, in `Verify`.
#define SUM_UP(...)
#define CHECK_SUM(wrong)
#define TRIM(bytes) truncate(bytes)
#define REPORT(hdr, meta, copy) \
    meta.ingress_port = ORDER_PORT; \
    meta.egress_port = CPU_PORT; \
    meta.from_controller = true

#define PLACE_EARLY
#define PLACE_LATE

#define ROUTER_BITS 16
#define LINKS

const bool WITH_ROUTERS = true;
const bool WITH_CACHE = true;
const bool WITH_EXCHANGE = true;
const bool WITH_IPV6 = true;
const bool WITH_ECHOES = true;

const bit<32> MAX_PORTS = 512;
const bit<32> MAX_STATIONS = 4096;
const bit<32> MAX_TAGS = 65536;
const bit<32> MAX_REROUTES = 4096;
const bit<32> MAX_BACKUP_GROUPS = 65536;
const bit<32> MAX_NEXT_HOPS = 4096;
const bit<32> MAX_ECHO_HOPS = 1024;
const bit<32> MAX_CACHE_MISS = 1200000;
const bit<32> MAX_ACL_ENTRIES = 64000;  // for two lists: the one in force, and the next
const bit<32> MAX_ACL_PEER_ENTRIES = 2048;
const bit<32> MAX_OUTBOUND_ENTRIES = 16384;
const bit<32> MAX_INBOUND_ENTRIES = 8192;
const bit<32> MAX_DIRECT_ENTRIES = 65536;
const bit<32> MAX_MISDIRECTED_ENTRIES = 1024;
const bit<32> MAX_IPV6_TAGS = 65536;
const bit<32> MAX_ND_SENDERS = 2048;
const bit<32> MAX_CACHE_MISS6 = 400000;
const bit<32> MAX_ACL_ENTRIES6 = 64000;
const bit<32> MAX_ACL_PEER_ENTRIES6 = 2048;
const bit<32> MAX_OUTBOUND_ENTRIES6 = 16384;
const bit<32> MAX_INBOUND_ENTRIES6 = 8192;
const bit<32> MAX_MISDIRECTED_ENTRIES6 = 1024;

#include "../types.p4"

const port_t CPU_PORT = 255;
const bit<32> CPU_SESSION = 1;
const bit<32> EGRESS_CLONE = 2;  // two of v1model's instance types
const bit<32> RECIRCULATED = 4;

// A register can be read any number of times here, so one serves as all three of `Failover`'s.
const bool LOOK_AHEAD = false;
register<level_t>(MAX_NEXT_HOPS) all_levels;

control Levels(in next_hop_t next_hop, in level_t reset_to, in level_t raise_to, out level_t found) {
    apply {
        all_levels.read(found, (bit<32>) next_hop);
        if ((reset_to | raise_to) != 0) {
            level_t raised = found < raise_to ? found + 1 : found;
            all_levels.write((bit<32>) next_hop, reset_to != 0 ? reset_to : raised);
        }
    }
}

typedef bit<64> time_t;

control Alarms(in next_hop_t next_hop, in time_t arrived, in time_t next, out bit<1> due) {
    register<time_t>(MAX_NEXT_HOPS) alarms;

    apply {
        time_t at;
        alarms.read(at, (bit<32>) next_hop);
        due = 0;
        if (arrived >= at) {
            alarms.write((bit<32>) next_hop, next);
            due = 1;
        }
    }
}

#include "../pipeline.p4"
#include "../stages/dead_port.p4"

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        meta.ingress_port = standard.ingress_port;
        transition select(standard.ingress_port, standard.instance_type) {
            (CPU_PORT, _): from_controller;
            (_, RECIRCULATED): from_within;
            default: ethernet;
        }
    }
    state from_controller {
        packet.extract(hdr.packet_out);
        transition select(hdr.packet_out.egress_port) {
            (bit<16>) ORDER_PORT: from_within;
            default: frame_from_controller;
        }
    }
    state frame_from_controller {
        packet.extract(hdr.ethernet);
        transition accept;
    }
    state from_within {
        meta.ingress_port = ORDER_PORT;
        transition order;
    }
#include "../parser.p4"
}

control MainIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    counter(DROP_REASONS, CounterType.packets_and_bytes) drops;
    @name("Stages.DeadPort") DeadPort() unicast;

    apply {
        meta.bad_checksum = (bool) standard.checksum_error;
        if (meta.for_echoes) { meta.now = (bit<32>) standard.ingress_global_timestamp * 1000; }
        if (!hdr.ethernet.isValid() && !meta.for_echoes) {
            meta.drop_reason = DropReason.RUNT;
        } else if (hdr.packet_out.isValid() && !meta.for_echoes) {
            meta.from_controller = true;
            meta.flood = hdr.packet_out.flood != 0;
            meta.egress_port = (port_t) hdr.packet_out.egress_port;
            hdr.packet_out.setInvalid();
        } else {
            bit<3> copy = 0;
            Stages.apply(hdr, meta, copy);
            if (copy == TO_CONTROLLER) {
                clone_preserving_field_list(CloneType.I2E, CPU_SESSION, 1);
            }
        }

        if (meta.drop_reason != DropReason.NONE) {
            drops.count((bit<32>) (bit<8>) meta.drop_reason);
            mark_to_drop(standard);
        } else if (meta.u_turn != DropReason.NONE && meta.egress_port == meta.ingress_port) {
            drops.count((bit<32>) (bit<8>) meta.u_turn);
            mark_to_drop(standard);
        } else if (meta.flood) {
            standard.mcast_grp = meta.from_twin ? TWIN_FLOOD_GROUP : FLOOD_GROUP;
        } else {
            if (meta.queue != 0) { standard.priority = meta.queue; }
            unicast.apply(meta, standard.egress_spec);
        }
    }
}

control MainEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (standard.egress_port == CPU_PORT) {
            if (standard.instance_type == EGRESS_CLONE) {
                hdr.order.setValid();
                hdr.order = { meta.next_hop, TICK, 0, 0 };
                recirculate_preserving_field_list(2);
            } else {
                hdr.packet_in.setValid();
                hdr.packet_in.ingress_port = (bit<16>) meta.ingress_port;
            }
        } else if (meta.next_hop != 0) {
            bit<10> session;
            EchoClock.apply(meta.next_hop, (time_t) standard.ingress_global_timestamp * 1000,
                            (time_t) standard.egress_global_timestamp * 1000, session);
            if (session != 0) { clone_preserving_field_list(CloneType.E2E, (bit<32>) session, 2); }
        } else if (meta.flood && standard.egress_port == meta.ingress_port) {
            mark_to_drop(standard);
        }
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.packet_in);
        packet.emit(hdr.order);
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

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.nd.isValid() && !hdr.nd_option.isValid(), { ND_FIELDS },
                        hdr.icmpv6.checksum, HashAlgorithm.csum16);
        verify_checksum(hdr.nd_option.isValid(), { ND_FIELDS, ND_OPTION_FIELDS },
                        hdr.icmpv6.checksum, HashAlgorithm.csum16);
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.nd_option.isValid() && meta.answered, { ND_FIELDS, ND_OPTION_FIELDS },
                        hdr.icmpv6.checksum, HashAlgorithm.csum16);
    }
}

V1Switch(Parse(), Verify(), MainIngress(), MainEgress(), Update(), Deparse()) main;
