"""Storage for the inverse Jacobian approximation, and its rank-one update."""
