"""The quadratic program that finds the nearest safe action."""
