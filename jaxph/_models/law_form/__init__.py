"""What joins a parametric law to the engine: its rows, its fits, and what a fit gives."""
