"""Files, formulas and checks: from users' tables to arrays."""
