"""Decides which neighbours and next hops are up."""
