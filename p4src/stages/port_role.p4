// Names the router behind the ingress port. Only routers' ports may use tags.
control PortRole(inout metadata_t meta) {
    action router_port(router_t router) { meta.router = router; }
    action other_port() { meta.router = NO_ROUTER; }

    table port_role {
        key = { meta.ingress_port : exact @name("port"); }
        actions = { router_port; @defaultonly other_port; }
        const default_action = other_port();
        size = MAX_PORTS;
    }

    apply { port_role.apply(); }
}
