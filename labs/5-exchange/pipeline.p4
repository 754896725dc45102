// The stages of p4src/stages/ that this lesson needs, with your outbound_policy.p4 among them.

#include "stages/port_role.p4"
#include "stages/arp_responder.p4"
#include "stages/tag.p4"
#include "stages/outbound_policy.p4"
#include "stages/backup_group.p4"
#include "stages/next_hop.p4"
#include "stages/bridge.p4"
#include "stages/echo.p4"  // for the egress, which applies `EchoClock`

control Stages(inout headers_t hdr, inout metadata_t meta, inout bit<3> copy) {
    apply {
        PortRole.apply(meta);
        if (hdr.arp.isValid()) {
            ArpResponder.apply(hdr, meta);
        } else {
            Tag.apply(hdr, meta);
            if (meta.tagged) {
                OutboundPolicy.apply(hdr, meta);
                if (!meta.steered) { BackupGroup.apply(meta); }
                NextHop.apply(hdr, meta);
            } else {
                Bridge.apply(hdr, meta);
            }
        }
    }
}
