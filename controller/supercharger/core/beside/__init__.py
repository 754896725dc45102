"""The role beside a router: it keeps its sessions, and we send it copies of its own routes."""
