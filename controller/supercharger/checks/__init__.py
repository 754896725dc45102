"""Checks a config against the pipeline and the hardware."""
