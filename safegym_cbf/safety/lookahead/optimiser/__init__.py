"""Improving a plan by iLQR."""
