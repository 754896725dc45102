// With two switches: sends what is meant for a port whose link is down across to the twin.
control DeadPort(inout metadata_t meta) {
    action cross(port_t link) { meta.egress_port = link; }

    table dead_port {
        key = { meta.egress_port : exact @name("port"); }
        actions = { cross; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MAX_PORTS;
    }

    apply { dead_port.apply(); }
}
