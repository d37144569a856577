"""Age bands, strata and standard populations, matched to each other."""
