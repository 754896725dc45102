"""BMP (RFC 7854): a router reports the routes of each of its sessions."""
