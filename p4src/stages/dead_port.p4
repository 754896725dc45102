// Gives the target the packet's port. With two switches, what is meant for a port whose link is
// down goes across to the twin.
control DeadPort(in metadata_t meta, inout port_t port) {
    action cross(port_t link) { port = link; }

    table dead_port {
        key = { meta.egress_port : exact @name("port"); }
        actions = { cross; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_PORTS;
    }

    apply {
        // What has crossed once never crosses back, so there is no loop.
        if (meta.from_twin || meta.from_controller || meta.detoured) {
            port = meta.egress_port;
        } else if (dead_port.apply().miss) {
            port = meta.egress_port;
        }
    }
}
