"""The piecewise-exponential model for one cause or several, with strata and shifts."""
