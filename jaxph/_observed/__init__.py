"""What needs no model: observed curves, spells, and tables of events and exposure."""
