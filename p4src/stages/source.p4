// Gives the controller a copy of a frame whose sender it does not know on this port. So it finds
// the stations that send no ARP, or only behind a VLAN header. The frame itself goes on as ever.
control Source(in headers_t hdr, in metadata_t meta, inout bit<3> copy) {
    bool watched = false;

    action learn() { watched = true; }

    // The controller removes a port's entry for a while if it gets too many copies.
    table learning {
        key = { meta.ingress_port : exact @name("port"); }
        actions = { learn; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_PORTS;
    }

    action unknown_source() { copy = TO_CONTROLLER; }

    table source {
        key = {
            meta.ingress_port : exact @name("port");
            hdr.ethernet.src  : exact @name("mac");
        }
        actions = { NoAction; @defaultonly unknown_source; }
        const default_action = unknown_source();
        size = MAX_STATIONS;
    }

    apply {
        learning.apply();
        if (watched) { source.apply(); }
    }
}
