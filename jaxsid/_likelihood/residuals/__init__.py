"""Noise levels, correlation, the sandwich covariance, and verdicts on a residual."""
