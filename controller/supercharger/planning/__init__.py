"""Planners: what a switch must hold, and what its controller must send."""
