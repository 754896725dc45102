"""The engine on live edges."""
