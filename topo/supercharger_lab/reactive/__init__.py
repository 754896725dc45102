"""Reactive forwarding over P4Runtime, to check the control-traffic model by experiment."""
