"""Namespaces, processes, links and switches."""
