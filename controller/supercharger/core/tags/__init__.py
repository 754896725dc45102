"""Backup groups, virtual next hops and tags."""
