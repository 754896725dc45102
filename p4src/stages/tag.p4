// Admits the tags that this router was given, and names each one's backup group.
// Where the fields lie in a tag is the controller's business: no width is fixed here.
control Tag(in headers_t hdr, inout metadata_t meta) {
    DIRECT_COUNTER(tag_counter);

    action admit(group_t group) {
        meta.tagged = true;
        meta.tag = hdr.ethernet.dst;
        meta.group = group;
        tag_counter.count();
    }

    table tag {
        key = {
            meta.router      : exact @name("router");
            hdr.ethernet.dst : exact @name("tag");
        }
        actions = { admit; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = tag_counter;
        size = MAX_TAGS;
    }

    apply { tag.apply(); }
}
