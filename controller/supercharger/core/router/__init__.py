"""The role in front of routers."""
