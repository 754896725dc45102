// Admits the tags that this router was given, and names each one's backup group.
// The fields of `hdr` and `meta` are in p4src/types.p4.
control Tag(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(tag_counter);
    DIRECT_COUNTER(shared_tag_counter);

    // Given: the part for an exchange. It also shows how an action and a table are written.

    action admit_shared(group_t group, bit<64> links, bit<48> announcers) {
        meta.tagged = true;
        meta.tag = links;
        meta.announcers = announcers;
        meta.group = group;
        shared_tag_counter.count();
    }

    // An exchange: the tags that any participant may send. `withheld` limits where they lead.
    table shared_tag {
        key = { hdr.ethernet.dst : exact @name("tag"); }
        actions = { admit_shared; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = shared_tag_counter;
        size = MAX_TAGS;
    }

    // The MAC is only an index, for fields that are too wide for one.
    action admit_index(group_t group, bit<64> links, bit<48> announcers) {
        meta.tagged = true;
        meta.tag = links;
        meta.announcers = announcers;
        meta.group = group;
        tag_counter.count();
    }

    // Yours.

    action admit(group_t group) {
        meta.tag = (bit<64>) hdr.ethernet.dst;  // for Swift's rules
        meta.announcers = hdr.ethernet.dst;     // for an exchange's policies
        tag_counter.count();
        // TODO 1: tell the later stages that the packet is tagged, and what its group is.
    }

    // TODO 2: the table `tag`.

    apply {
        // TODO 3: apply `tag`.

        if (WITH_EXCHANGE && !meta.tagged && meta.view != NO_VIEW) { shared_tag.apply(); }
    }
}
