"""Turning a user's Python function, in SymPy's or NumPy's style, into SymPy expressions."""
