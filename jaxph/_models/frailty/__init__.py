"""Shared frailty, for any model that gives each row its log hazard and cumulative hazard."""
