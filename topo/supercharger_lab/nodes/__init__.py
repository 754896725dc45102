"""The router, the peers and the controller."""
