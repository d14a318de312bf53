"""Linear algebra on arrays of fixed shape. It knows nothing of root finding."""
