// Gives BGP and BFD between stations of the segment a queue of their own, so that a full port ends
// no session. The table is empty on a target with one queue.
control ControlQueue(in headers_t hdr, inout metadata_t meta) {
    action use_queue(queue_t queue) { meta.queue = queue; }

    table control_queue {
        key = {
            hdr.ipv6.isValid()   : ternary @name("ipv6");
            hdr.ipv4.dst         : ternary @name("dst");
            hdr.ipv6.dst[127:64] : ternary @name("network6");
            meta.src_port        : ternary @name("src_port");
            meta.dst_port        : ternary @name("dst_port");
        }
        actions = { use_queue; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    apply { control_queue.apply(); }
}
