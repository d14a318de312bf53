"""Steady states of dx/dt = F(x), by integration in time with growing steps."""
