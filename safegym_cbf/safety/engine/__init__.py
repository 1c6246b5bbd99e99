"""What an engine is in Python: it drives compiled steps, and owns what they learn."""
