"""Time shifts: which rows they move, the search for the best, and their profile."""
