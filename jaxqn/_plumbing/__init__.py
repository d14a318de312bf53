"""Pytrees, control flow, tracing and sharding. It knows no mathematics."""
