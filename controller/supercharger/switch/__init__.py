"""The edge towards the switch: P4Runtime, and the ARP packets that travel over it."""
