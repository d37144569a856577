"""A user's own log-likelihood on the engine."""
