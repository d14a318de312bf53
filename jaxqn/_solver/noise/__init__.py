"""Solving with a noisy F: measuring its errors, and accepting a root within them."""
