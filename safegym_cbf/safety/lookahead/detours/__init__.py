"""Steering a wheeled robot round obstacles. This is navigation, and no safety rests on it."""
