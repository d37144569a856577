"""Maximisers, and the running of many fits in blocks."""
