// The stages in their order. A target's main includes this and acts on the metadata.

#include "stages/port_role.p4"
#include "stages/participant_guard.p4"
#include "stages/arp_responder.p4"
#include "stages/cache_miss.p4"
#include "stages/tag.p4"
#include "stages/bridge.p4"
#include "stages/fast_reroute.p4"
#include "stages/outbound_policy.p4"
#include "stages/backup_group.p4"
#include "stages/inbound_policy.p4"
#include "stages/acl.p4"
#include "stages/next_hop.p4"
#include "stages/dead_port.p4"

control Stages(inout headers_t hdr, inout metadata_t meta) {
    apply {
        PortRole.apply(meta);
        if (hdr.arp.isValid()) {
            ArpGuard.apply(hdr, meta);
            ArpResponder.apply(hdr, meta);
        } else {
            CacheMiss.apply(hdr, meta);
            Tag.apply(hdr, meta);
            DirectGuard.apply(hdr, meta);
        }

        // A miss that takes the detour meets the other stages when it is back.
        if (!meta.detoured) {
            CountTraffic.apply(hdr, meta);
            if (meta.tagged) {
                FastReroute.apply(meta);
                OutboundPolicy.apply(hdr, meta);
                if (!meta.steered) {
                    BackupGroup.apply(meta);
                }
            }
            InboundPolicy.apply(hdr, meta);
            if (!meta.from_twin) {
                Acl.apply(hdr, meta);
            }

            if (meta.drop_reason == DropReason.NONE) {
                if (meta.tagged || meta.diverted) {
                    NextHop.apply(hdr, meta);
                } else if (!meta.answered) {
                    Bridge.apply(hdr, meta);
                }
                // What has crossed once never crosses back, so there is no loop.
                if (!meta.from_twin) {
                    DeadPort.apply(meta);
                }
            }
        }
    }
}
