"""Pure JAX log-likelihoods."""
