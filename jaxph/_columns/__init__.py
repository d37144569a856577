"""Users' tables and columns as checked arrays, and the account of the rows left out."""
