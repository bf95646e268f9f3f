"""Covariances, profiles and posteriors, which see only an objective."""
