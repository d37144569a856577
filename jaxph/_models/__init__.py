"""The models: outcome, design, likelihood, starting values and predictions."""
