"""Figures. Each function takes frames and `ax`, and returns the axes."""
