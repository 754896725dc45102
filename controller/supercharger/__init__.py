"""Supercharger: a P4 switch and a controller in front of an ordinary BGP router."""

DEFAULT_CONTROL_SOCKET = "/run/supercharger/control.sock"
LAB_PROCESS = "supercharger-up"
"""The name by which `show` and scripts/shell find a lab that stays up."""
