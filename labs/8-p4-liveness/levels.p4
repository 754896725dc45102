// Each next hop has a level, of the type level_t. There are MAX_NEXT_HOPS of them.
// TODO 1: declare the register `all_levels`. It stands outside the control, so that all three
// instances of `Levels` share it.

// `found` is the next hop's level as it was before this packet.
// If `reset_to` is not 0, that is the new level. Otherwise a level below `raise_to` rises by one.
// Ordinary traffic has 0 in both.
control Levels(in next_hop_t next_hop, in level_t reset_to, in level_t raise_to, out level_t found) {
    apply {
        found = 0;
        // TODO 2: read the level, and write the new one.
    }
}
