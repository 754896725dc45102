"""The papers' main figures, redrawn from measurements in the lab."""
