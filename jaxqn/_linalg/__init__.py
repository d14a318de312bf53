"""Fixed-shape linear algebra. It knows nothing of root finding."""
