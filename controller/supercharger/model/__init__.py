"""Addresses, routes, events and five-tuples: the values that every other package shares."""
