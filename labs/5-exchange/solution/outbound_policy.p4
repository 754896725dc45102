// A sender's own choice of a participant. It runs after `tag` and before `backup_group`.
// The fields of `hdr` and `meta` are in p4src/types.p4.
control OutboundPolicy(in headers_t hdr, inout metadata_t meta) {
    action to_participant(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        meta.steered = true;  // so that `backup_group` leaves it alone
    }

    table outbound_policy {
        key = {
            meta.router     : exact   @name("router");
            meta.dst_port   : exact   @name("dst_port");
            meta.announcers : ternary @name("announcers");
        }
        actions = { to_participant; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 64;
    }

    apply { outbound_policy.apply(); }
}
