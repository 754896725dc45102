"""Echoes: the switch watches next hops, and fails over by itself. See docs/echoes.md."""
