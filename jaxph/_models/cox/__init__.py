"""The Cox model: proportional hazards over a baseline that is left free."""
