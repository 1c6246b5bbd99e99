"""Nominal models, by equations or by a simulator: f, g, and a step of them."""
