// The parser's states for what follows the ports of an echo, and for an order.

state maybe_echo {
    transition select(packet.lookahead<bit<64>>()[31:0]) {
        ECHO_MAGIC: echo;
        default: accept;
    }
}
state echo {
    packet.extract(hdr.echo);
    meta.for_echoes = true;
    transition accept;
}
state order {
    packet.extract(hdr.order);
    meta.for_echoes = true;
    transition accept;
}
