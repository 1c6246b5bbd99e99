"""A simulated Crazyflie: its physics, and the parts of its firmware that we rely on."""
