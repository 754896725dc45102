"""The lines that a router needs for a config, in each vendor's language."""
