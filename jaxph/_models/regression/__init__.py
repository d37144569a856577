"""What the regression models share: one outcome a row, and linear predictors."""
