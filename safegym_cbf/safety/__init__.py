"""The certifier and its two engines. Knows no environment."""
