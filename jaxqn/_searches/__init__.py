"""The start and the searches, which take no Jacobian after the first."""
