"""The tables that are played, and the flows that are probed."""
