"""What is estimated at every step: noise, disturbance, the actuator and obstacles' motion."""
