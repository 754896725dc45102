"""The lab as an Internet exchange."""
