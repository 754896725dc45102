"""Chooses the entries of a small FIB."""
