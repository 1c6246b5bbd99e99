"""Policies: the PID tracker, and Stable-Baselines3 agents."""
