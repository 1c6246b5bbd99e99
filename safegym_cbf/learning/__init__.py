"""What the filter learns from data: residual, disturbance and actuator."""
