"""The search over starts for the best parameters of a law."""
