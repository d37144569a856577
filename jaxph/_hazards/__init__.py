"""What follows from any model's hazards: curves, quantiles, life tables, draws and figures."""
