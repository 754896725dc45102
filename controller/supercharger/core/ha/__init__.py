"""The standby controller, and the pair of switches."""
