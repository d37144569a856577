"""Fits and all that follows from them, written once for every model."""
