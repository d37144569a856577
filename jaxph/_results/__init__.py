"""What users hold: models, fits and bootstraps, as thin fronts on the inference."""
