// Names the router behind the ingress port. Only routers' ports may use tags.
control PortRole(inout metadata_t meta) {
    action router_port(router_t router) { meta.router = router; }
    // The other switch of a pair. What comes from it has been through the stages there.
    action twin_port() { meta.from_twin = true; }
    action participant_port(router_t router, view_t view) {
        meta.router = router;
        meta.view = view;
    }
    action other_port() { meta.router = NO_ROUTER; }

    table port_role {
        key = { meta.ingress_port : exact @name("port"); }
        actions = { router_port; participant_port; twin_port; @defaultonly other_port; }
        const default_action = other_port();
        size = MAX_PORTS;
    }

    apply { port_role.apply(); }
}
