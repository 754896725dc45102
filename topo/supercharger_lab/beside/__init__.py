"""The lab in which the router keeps its sessions, and the switch is a wire in each link."""
