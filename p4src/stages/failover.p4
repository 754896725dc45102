// Names the two best next hops of the packet's group. They are the fallbacks of whichever stage
// chooses its next hop: the group itself, a reroute, a policy or the ACL.
control Fallback(inout metadata_t meta) {
    action fall_back_on(next_hop_t best, next_hop_t second) {
        meta.best = best;
        meta.second = second;
    }

    PLACE_EARLY table fallback {
        key = { meta.group : exact @name("group"); }
        actions = { fall_back_on; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_BACKUP_GROUPS;
    }

    apply { fallback.apply(); }
}

// Takes the packet off a next hop whose echoes have stopped. If its fallbacks are dead too, it keeps
// its first choice. Echoes and orders pass here as well, since a register has only one place.
//
// A chip reads everything for every packet, side by side, from three copies of the levels. With
// LOOK_AHEAD false, the rest is looked up only once the first choice has been found dead.
control Failover(inout metadata_t meta) {
    Levels() levels;
    Levels() levels_for_best;
    Levels() levels_for_second;

    bool    is_armed = false;
    level_t of_best = 0;
    level_t of_second = 0;

    action arm() { is_armed = true; }

    // A level outlives its next hop's number, so it counts only with an entry here.
    table armed {
        key = { meta.next_hop : exact @name("next_hop"); }
        actions = { arm; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_ECHO_HOPS;
    }

    apply {
        levels.apply(meta.next_hop, meta.reset_to, meta.raise_to, meta.level);
        if (LOOK_AHEAD || (meta.level == DEAD && !meta.for_echoes)) {
            if (!LOOK_AHEAD && meta.tagged) { Fallback.apply(meta); }
            armed.apply();
            levels_for_best.apply(meta.best, meta.reset_to, meta.raise_to, of_best);
            levels_for_second.apply(meta.second, meta.reset_to, meta.raise_to, of_second);

            if (is_armed && meta.level == DEAD && !meta.for_echoes) {
                if (!meta.tagged) {
                    // It goes to the MAC that its sender chose.
                    meta.diverted = false;
                    meta.next_hop = 0;
                } else if (meta.best != 0 && of_best != DEAD) {
                    meta.next_hop = meta.best;
                } else if (meta.second != 0 && of_second != DEAD) {
                    meta.next_hop = meta.second;
                }
            }
        }
    }
}
