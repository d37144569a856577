"""Formulas: their expressions, terms, designs and outcomes."""
