"""One equation in one unknown: secant steps, bracketing and bisection."""
