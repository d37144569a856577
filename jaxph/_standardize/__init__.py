"""Rates, standardisation and tests for trend."""
