"""Period life tables for many populations at once, in NumPy."""
