"""What needs no model: Kaplan-Meier curves, and tables of events and exposure."""
