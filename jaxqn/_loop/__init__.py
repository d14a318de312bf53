"""The iteration on flat real vectors: state, evaluations, Jacobians and stopping."""
