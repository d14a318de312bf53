"""The trust region: true Jacobians, steps on their updates, and restarts."""
