"""The parts of the scenario `cache`: skewed traffic, and what becomes of each packet."""
