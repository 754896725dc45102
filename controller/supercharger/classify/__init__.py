"""Packet classification on five fields, where the first matching rule wins."""
