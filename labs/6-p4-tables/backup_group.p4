// Sends a tagged packet to its backup group's first live next hop.
// On a peer failure the controller rewrites these entries and no route.
control BackupGroup(inout metadata_t meta) {
    DIRECT_COUNTER(backup_group_counter);

    // TODO 4: the actions `use_next_hop` and `unknown_group`.

    // TODO 5: the table `backup_group`.

    apply {
        // TODO 6: apply it.
    }
}
