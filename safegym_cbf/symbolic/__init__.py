"""Reading users' functions as expressions, calculus on those, and writing them out as code."""
