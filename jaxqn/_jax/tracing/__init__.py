"""Python functions as JAX programs: tracing, comparing, differentiating and calling back."""
