"""Safety filters for Gymnasium."""
