"""Powell's hybrid method, with scaling, extrapolation and restarts."""
