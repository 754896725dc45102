"""What runs the lessons of labs/. Each lesson's module has `start` and `check`."""
