"""The lab: Mininet networks, scenarios, probes, plots and the embedded switch."""
