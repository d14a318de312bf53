"""When a solve ends, and whether at a root."""
