"""What decides about a route: rules, the preset, roles and our own address space."""
