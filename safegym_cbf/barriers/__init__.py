"""Barriers, their shapes and scenes, and the constraints that are made of them."""
