"""The quick stage: Newton's method for a few unknowns, in a small loop of its own."""
