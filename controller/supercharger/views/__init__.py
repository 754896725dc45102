"""The engine's state as rows, for `show`, `explain` and the metrics."""
