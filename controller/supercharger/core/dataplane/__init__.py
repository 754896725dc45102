"""The switch's entries: what they should be, how they get there, and where they send a packet."""
