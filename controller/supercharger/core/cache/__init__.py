"""A full table through a router with a small FIB. docs/cache.md tells how it works."""
