"""Fixed-shape numerical building blocks. They know nothing of root finding."""
