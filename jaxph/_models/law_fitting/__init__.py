"""The search for the best parameters of a law, and what is computed from them."""
