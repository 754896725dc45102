// Admits the tags that this router was given, and names each one's backup group.
// Where the fields lie in a tag is the controller's business: no width is fixed here.
control Tag(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(tag_counter);
    DIRECT_COUNTER(shared_tag_counter);

    action admit(group_t group) {
        meta.tagged = true;
        meta.tag = (bit<64>) hdr.ethernet.dst;
        meta.announcers = hdr.ethernet.dst;
        meta.group = group;
        tag_counter.count();
    }
    // The MAC is only an index, for fields that are too wide for one.
    action admit_index(group_t group, bit<64> links, bit<48> announcers) {
        meta.tagged = true;
        meta.tag = links;
        meta.announcers = announcers;
        meta.group = group;
        tag_counter.count();
    }

    table tag {
        key = {
            meta.router      : exact @name("router");
            hdr.ethernet.dst : exact @name("tag");
        }
        actions = { admit; admit_index; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = tag_counter;
        size = MAX_TAGS;
    }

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

    apply {
        if (tag.apply().miss) {
            if (WITH_EXCHANGE && meta.view != NO_VIEW) { shared_tag.apply(); }
        }
    }
}
