// The stages in their order. A target's main includes this, and then drops the packet, floods it
// or passes it to `dead_port`, as the metadata says.

#include "stages/port_role.p4"
#include "stages/link.p4"
#include "stages/source.p4"
#include "stages/ipv6.p4"
#include "stages/participant_guard.p4"
#include "stages/arp_responder.p4"
#include "stages/nd_responder.p4"
#include "stages/cache_miss.p4"
#include "stages/count_traffic.p4"
#include "stages/tag.p4"
#include "stages/bridge.p4"
#include "stages/fast_reroute.p4"
#include "stages/backup_group.p4"
#include "stages/by_family.p4"
#include "stages/acl.p4"
#include "stages/control_queue.p4"
#include "stages/failover.p4"
#include "stages/echo.p4"
#include "stages/next_hop.p4"

// Tofino finishes one branch of an `if` before it starts on anything outside it. So stages that
// could run side by side each have an `if` of their own here, even where one could serve several.
// And two that write the same field share a stage of the chip only as an `if` and its `else`.
control Stages(inout headers_t hdr, inout metadata_t meta, inout bit<3> copy) {
    @name("Acl") AclVersion() acl_version;

    apply {
#ifdef LINKS
        if (!hdr.order.isValid()) { Link.apply(hdr, meta); }
#else
        PortRole.apply(meta);
#endif
        if (WITH_IPV6 && hdr.ipv6.isValid() && !OPAQUE) {
            Ipv6Port.apply(meta);
            Ipv6Transport.apply(hdr, meta);
        }
        if (WITH_ROUTERS) { Source.apply(hdr, meta, copy); }
        acl_version.apply(hdr, meta);  // so early that `acl` can start beside `tag`
        if (WITH_CACHE && !OPAQUE) { CacheMiss.apply(hdr, meta); }
        if (OPAQUE) {
            if (WITH_EXCHANGE && meta.view != NO_VIEW) { meta.drop_reason = DropReason.NOT_IPV4; }
        } else if (hdr.arp.isValid()) {
            copy = TO_CONTROLLER;  // which is how it learns where its neighbours are
            if (WITH_EXCHANGE) { ArpGuard.apply(hdr, meta); }
            ArpResponder.apply(hdr, meta);
        } else if (WITH_IPV6 && DISCOVERY && meta.ipv6_served) {
            copy = TO_CONTROLLER;
            if (WITH_EXCHANGE) { NdGuard.apply(hdr, meta); }
            NdResponder.apply(hdr, meta);
        } else if (WITH_ECHOES && meta.for_echoes) {
            EchoIn.apply(hdr, meta);
        } else {
            Tag.apply(hdr, meta);
            if (!meta.tagged) { ControlQueue.apply(hdr, meta); }
            if (WITH_ECHOES && LOOK_AHEAD && meta.tagged) { Fallback.apply(meta); }
            if (WITH_EXCHANGE) { IpGuard.apply(hdr, meta); }
            if (WITH_ROUTERS && hdr.ipv4.isValid()) {
                Misdirected.apply(hdr, meta);
            } else if (WITH_ROUTERS && WITH_IPV6 && hdr.ipv6.isValid()) {
                Misdirected6.apply(hdr, meta);
            }

            // A miss that takes the detour meets the other stages when it is back.
            if (!meta.detoured) {
                if (meta.tagged) {
                    FastReroute.apply(meta);
                } else if (WITH_EXCHANGE) {
                    DirectGuard.apply(hdr, meta);
                }
                if (WITH_EXCHANGE && meta.tagged && meta.view != NO_VIEW) {
                    if (WITH_IPV6 && hdr.ipv6.isValid()) {
                        OutboundPolicy6.apply(hdr, meta);
                    } else {
                        OutboundPolicy.apply(hdr, meta);
                    }
                }
                if (meta.tagged && !meta.steered) { BackupGroup.apply(meta); }
                if (WITH_EXCHANGE && meta.view != NO_VIEW) {
                    WithheldGuard.apply(meta);
                    if (WITH_IPV6 && hdr.ipv6.isValid()) {
                        InboundPolicy6.apply(hdr, meta);
                    } else {
                        InboundPolicy.apply(hdr, meta);
                    }
                }
                Acl.apply(hdr, meta);
            }
        }

        if (WITH_CACHE) { CountTraffic.apply(hdr, meta); }
        if (WITH_ECHOES) { Failover.apply(meta); }
        if (WITH_ECHOES && meta.for_echoes && !OPAQUE) {
            EchoOut.apply(hdr, meta, copy);
        } else if (!meta.detoured && meta.drop_reason == DropReason.NONE) {
            if (meta.tagged || meta.diverted) {
                NextHop.apply(hdr, meta);
            } else if (!meta.answered) {
                if (WITH_LINKS && meta.wired) {
                    Wire.apply(hdr, meta);
                } else {
                    Bridge.apply(hdr, meta);
                }
            }
        }
    }
}
