"""The Levenberg-Marquardt method of `least_squares`: a small solver beside the root finder."""
