"""What all stages share: the problem, the iterate, the secant update and progress."""
