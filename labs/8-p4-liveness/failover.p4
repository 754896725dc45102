// Takes the packet off a next hop whose echoes have stopped. It runs after `backup_group` has set
// meta.next_hop, and before `next_hop` turns that into a MAC and a port.
control Failover(inout metadata_t meta) {
    Levels() levels;
    Levels() levels_for_best;
    Levels() levels_for_second;

    bool    is_armed = false;
    level_t of_best = 0;
    level_t of_second = 0;

    action arm() { is_armed = true; }

    // The controller lists a next hop here once it has seen that its echoes come back.
    table armed {
        key = { meta.next_hop : exact @name("next_hop"); }
        actions = { arm; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_ECHO_HOPS;
    }

    apply {
        // Echoes pass here too, and bring reset_to or raise_to with them.
        levels.apply(meta.next_hop, meta.reset_to, meta.raise_to, meta.level);

        if (meta.tagged) {
            Fallback.apply(meta);  // sets meta.best and meta.second, which are 0 if there is none
            armed.apply();
            // TODO 3: if the next hop is armed and DEAD, change meta.next_hop to the first of
            // meta.best and meta.second that exists and is not DEAD.
        }
    }
}
