"""The paper's one-step constraint, and the margin by which it is tightened."""
