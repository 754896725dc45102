// Sends a tagged packet to its backup group's first live next hop.
// On a peer failure the controller rewrites these entries and no route.
control BackupGroup(inout metadata_t meta) {
    DIRECT_COUNTER(backup_group_counter);

    action use_next_hop(next_hop_t next_hop) {
        meta.next_hop = next_hop;
        backup_group_counter.count();
    }
    action unknown_group() { meta.drop_reason = DropReason.UNKNOWN_GROUP; }

    table backup_group {
        key = { meta.group : exact @name("group"); }
        actions = { use_next_hop; @defaultonly unknown_group; }
        const default_action = unknown_group();
        counters = backup_group_counter;
        size = MAX_BACKUP_GROUPS;
    }

    apply { backup_group.apply(); }
}
