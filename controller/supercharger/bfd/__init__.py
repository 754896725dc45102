"""Bidirectional Forwarding Detection on one hop (RFC 5880, 5881), in a process of its own."""
