"""Regressions: one outcome a row, and linear predictors."""
