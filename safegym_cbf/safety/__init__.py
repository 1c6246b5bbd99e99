"""The certifier and its three engines. Knows no environment."""
