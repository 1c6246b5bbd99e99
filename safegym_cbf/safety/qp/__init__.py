"""Two small QP solvers: the projection of an action, and one stage of the optimiser."""
