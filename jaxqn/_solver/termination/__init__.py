"""When a solve ends, and whether it has ended at a root."""
