"""What is estimated at every step: noise, disturbance and the actuator."""
