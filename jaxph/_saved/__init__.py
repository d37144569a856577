"""Saved files, of every format, back as fits."""
