"""The segment: who is where on it, and ARP."""
