"""Keeping a verified plan from step to step, and choosing the action by it."""
