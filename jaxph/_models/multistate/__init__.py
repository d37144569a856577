"""Multistate models: transitions between states, on the piecewise engine."""
