"""The certifier, its QP and its margin. Knows no environment."""
