"""Rates, standardisation, tests for trend and period life tables."""
