"""What the library needs from JAX: pytrees, control flow and tracing. It holds no mathematics."""
