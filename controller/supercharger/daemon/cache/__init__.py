"""The cache's live edges."""
