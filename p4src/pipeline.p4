// The stages in their order. A target's main includes this, and then drops the packet, floods it
// or passes it to `dead_port`, as the metadata says.

#include "stages/port_role.p4"
#include "stages/source.p4"
#include "stages/misdirected.p4"
#include "stages/participant_guard.p4"
#include "stages/arp_responder.p4"
#include "stages/cache_miss.p4"
#include "stages/count_traffic.p4"
#include "stages/tag.p4"
#include "stages/bridge.p4"
#include "stages/fast_reroute.p4"
#include "stages/outbound_policy.p4"
#include "stages/backup_group.p4"
#include "stages/inbound_policy.p4"
#include "stages/acl.p4"
#include "stages/next_hop.p4"

// Tofino finishes one branch of an `if` before it starts on anything outside it. So stages that
// could run side by side each have an `if` of their own here, even where one could serve several.
// And two that write the same field share a stage of the chip only as an `if` and its `else`.
control Stages(inout headers_t hdr, inout metadata_t meta, inout bit<3> copy) {
    @name("Acl") AclVersion() acl_version;

    apply {
        PortRole.apply(meta);
        if (WITH_ROUTERS) { Source.apply(hdr, meta, copy); }
        acl_version.apply(hdr, meta);  // so early that `acl` can start beside `tag`
        if (WITH_CACHE) { CacheMiss.apply(hdr, meta); }
        if (hdr.arp.isValid()) {
            if (WITH_EXCHANGE) { ArpGuard.apply(hdr, meta); }
            ArpResponder.apply(hdr, meta);
        } else {
            Tag.apply(hdr, meta);
            if (WITH_EXCHANGE) { Ipv4Guard.apply(hdr, meta); }
            if (WITH_ROUTERS) { Misdirected.apply(hdr, meta); }

            // A miss that takes the detour meets the other stages when it is back.
            if (!meta.detoured) {
                if (WITH_CACHE) { CountTraffic.apply(hdr, meta); }
                if (meta.tagged) {
                    FastReroute.apply(meta);
                } else if (WITH_EXCHANGE) {
                    DirectGuard.apply(hdr, meta);
                }
                if (WITH_EXCHANGE && meta.tagged) { OutboundPolicy.apply(hdr, meta); }
                if (meta.tagged && !meta.steered) { BackupGroup.apply(meta); }
                if (WITH_EXCHANGE) { InboundPolicy.apply(hdr, meta); }
                Acl.apply(hdr, meta);
            }
        }

        if (!meta.detoured && meta.drop_reason == DropReason.NONE) {
            if (meta.tagged || meta.diverted) {
                NextHop.apply(hdr, meta);
            } else if (!meta.answered) {
                Bridge.apply(hdr, meta);
            }
        }
    }
}
