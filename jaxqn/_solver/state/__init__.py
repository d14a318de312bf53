"""What all stages share: the problem, the iterate, the phases and the approximation B."""
